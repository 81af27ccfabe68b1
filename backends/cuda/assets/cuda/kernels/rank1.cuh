// A second moment whose scale is the least of its maxima along each axis. The tensor is seen as
// rows of its last axis.
#pragma once
#include "moment-codes.cuh"

// The maxima lie axis after axis, in slots.
struct Rank1Layout {
  u32 cols;
  u32 firstColSlot;
  u32 axes;
  u32 shape[5];

  // Visits a row's slot on each of the other axes.
  template <class Visit>
  DEVICE void forEachRowSlot(u32 row, Visit visit) const {
    u32 firstSlot = firstColSlot;
#pragma unroll 1
    for (u32 axis = axes - 1; axis-- > 1;) {
      firstSlot -= shape[axis];
      visit(firstSlot + takeCoordinate(row, shape[axis]));
    }
    visit(row);
  }

  DEVICE float rowScale(const float* maxima, u32 row) const {
    float least = floatOf(infinityBits);
    forEachRowSlot(row, [&](u32 slot) { least = minOrNan(least, maxima[slot]); });
    return least;
  }

  DEVICE Eight<float> scalesOf(Octet octet, const float* maxima, bool inOctets) const {
    if (octet.count == 0) return {};
    u32 row = octet.first;
    u32 col = takeCoordinate(row, cols);
    if (inOctets) {
      const Eight<float> ofCols = Run{firstColSlot + col, 8}.read(maxima);
      const float ofRow = rowScale(maxima, row);
      return eightOf<float>([&](u32 i) { return minOrNan(ofRow, ofCols.at[i]); });
    }
    float ofRow = 0;
    return eightOf<float>([&](u32 i) {
      if (i >= octet.count) return 0.0f;
      if (i == 0 || col == 0) ofRow = rowScale(maxima, row++);
      const float scale = minOrNan(ofRow, maxima[firstColSlot + col]);
      if (++col == cols) col = 0;
      return scale;
    });
  }
};

struct Rank1Moment {
  using Stored = Vector<u32, 1>;
  void* codes;
  const float* maxima;
  const float* newMaxima;
  const Rank1Layout& layout;
  bool inOctets;  // Whether rows are whole octets.

  DEVICE Stored load(Octet octet) const { return readWords<1>(octet, codes); }

  DEVICE Eight<float> decode(Octet octet, Stored stored) const {
    const Eight<float> scales = layout.scalesOf(octet, maxima, inOctets);
    return eightOf<float>([&](u32 i) { return LinearNibbles{}.valueOf(stored, i) * scales.at[i]; });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const Eight<float> scales = layout.scalesOf(octet, newMaxima, inOctets);
    const LinearNibbles table{};
    const auto codeOf = [&](u32 i) {
      return table.nearest(scales.at[i] > 0 ? fastDivide(fresh.at[i], scales.at[i]) : 0);
    };
    writeWords(octet, codes, table.pack(eightOf<u32>(codeOf)));
  }
};
