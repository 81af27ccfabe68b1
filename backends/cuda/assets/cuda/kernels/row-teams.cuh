// Kernels that give each row of a matrix a team: some lanes of a warp, or a whole block.
#pragma once
#include "fields.cuh"

struct RowTeam {
  u32 size, member, row, first, end;

  // Teams past the last row get no elements.
  DEVICE RowTeam(u32 rows, u32 cols, u32 threads) : size(threads) {
    member = globalIndex() % size;
    row = globalIndex() / size;
    first = row < rows ? row * cols : 0;
    end = row < rows ? first + cols : 0;
  }

  DEVICE bool leads() const { return member == 0 && end > 0; }

  // Calls `visit(run, col)` for this thread's share of the row.
  template <class Visit>
  DEVICE void forEach(Visit visit) const {
#pragma unroll 2
    for (u32 at = first + 8 * member; at < end; at += 8 * size) {
      visit(Run{at, countBelow(end, at, 8)}, at - first);
    }
  }

  // Combines the members' values in a fixed order. Every thread of the block must call it.
  template <class Combine>
  DEVICE float reduce(float value, Combine combine) const {
    value = acrossLanes(value, size, combine);
    if (size <= warpLanes) return value;
    auto& ofWarps = shared<Vector<float, warpLanes>>();
    if (laneIndex() == 0) ofWarps.at[warpIndex()] = value;
    syncBlock();
    value = ofWarps.at[0];
    for (u32 warp = 1; warp < size / warpLanes; warp++) value = combine(value, ofWarps.at[warp]);
    syncBlock();
    return value;
  }

  DEVICE float sum(float value) const {
    return reduce(value, [](float a, float b) { return a + b; });
  }
};
