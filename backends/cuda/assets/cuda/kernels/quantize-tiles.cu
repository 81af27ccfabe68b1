// Quantizes several matrices, each in up to two ways, in two passes over their tiles.
// `measureTiles` finds the ranges, and `encodeTiles` writes codes, scales and sums of codes.
#include "codes.cuh"
#include "ranges.cuh"
#include "tile-codes.cuh"
#include "tiles.cuh"

constexpr u32 noCoding = ~0u;

struct QuantizeTiles {
  // For each matrix. Those that need the first pass come first. Bytes are codes that stay as they
  // are.
  const void* values[4];
  u32 elementBytes[4];
  u32 rows[4];
  u32 cols[4];
  u32 firstTile[4];
  Divisor strips[4];    // Tiles across it.
  Divisor rowUnits[4];  // Units across a tile.
  u32 wholeRows[4];     // Of a tile, or 0.
  u32 codings[8];       // Two each.

  // For each coding.
  u8* codes[4];
  float* scales[4];
  float* offsets[4];
  u32 flags[4];
  u32 bits[4];
  u32 width[4];  // Of a stored code.
  u32 pitch[4];  // Of the stored rows. Past a line's end they hold zeros.
  u32 firstRange[4];
  u32 firstSum[4];  // 0 for none.
  u32 key[8];
  const u32* stashedKey;  // If not null, it stands for `key`.

  Range* ranges;
  u32* sums;
  u32 rangeCount;
  u32 sumCount;
  u32 blocks;
};

using Tile = TileOf<QuantizeTiles>;

DEVICE Range* rangeOf(const QuantizeTiles& p, u32 coding, u32 line) {
  return p.ranges + p.firstRange[coding] + (p.flags[coding] & sharesScale ? 0 : line);
}

// The greatest of `valueAt(i)`. fmaxf passes over a NaN, but a sum of products with zero keeps it.
template <u32 Count, class ValueAt>
DEVICE float greatestOf(ValueAt valueAt) {
  float greatest = valueAt(0), taint = 0;
#pragma unroll
  for (u32 i = 0; i < Count; i++) {
    greatest = fmaxf(greatest, valueAt(i));
    taint = fmaf(valueAt(i), 0, taint);
  }
  return greatest + taint;
}

// For symmetric codes, its maximum is the largest magnitude.
DEVICE Range measure(const Unit& values, u32 flags, Segment own) {
  float least = values[0], most;
  if (flags & rotates) {
    // The larger result of a butterfly is the sum of its magnitudes.
    most = greatestOf<halfUnit>(
        [&](u32 i) { return fabsf(values[i]) + fabsf(values[i + halfUnit]); });
  } else {
    most = greatestOf<unitLength>([&](u32 i) { return values[i]; });
#pragma unroll
    for (u32 i = 1; i < unitLength; i++) least = fminf(least, values[i]);
  }
  Range range{0, 0};
  range.include(least);
  range.include(flags & isAffine ? most : floatOf(greater(magnitudeBits(least), magnitudeBits(most))));
  return own.exists ? range : Range{0, 0};
}

// It goes backwards: from what was written last, to what `encodeTiles` reads first.
KERNEL(measureTiles, QuantizeTiles, 128, 5) {
  for (u32 i = globalIndex(); i < p.sumCount; i += p.blocks * blockThreads()) p.sums[i] = 0;
  if (!p.ranges) return;
  const Tile tile(p, p.blocks - 1 - blockIndex());
  tile.fetch();
  tile.await();
#pragma unroll 1
  for (u32 which = 0; which < 2 && tile.coding(which) != noCoding; which++) {
    const u32 coding = tile.coding(which), flags = p.flags[coding];
    const Segment own = tile.segment(flags);
    Unit values;
    tile.read(values, flags, own);
    const u32 team = flags & sharesScale ? tileUnits : flags & alongColumns ? 1 : 2;
    const Range range = measure(values, flags, own).acrossTeam(team);
    if (own.exists && (threadIndex() & (team - 1)) == 0) {
      range.mergeInto(rangeOf(p, coding, own.line), flags & isAffine);
    }
  }
}

// The codes of `values * factor`, four to a word. Only stochastic rounding can leave their range.
DEVICE void encode(Words& words, Unit& values, const QuantizeTiles& p, u32 coding, float factor,
                   u32 firstIndex, u32 indexStride) {
  // A sum of this size is rounded to a whole number, which shows in its last byte.
  constexpr float rounder = 0x1.8p23f;
  const u32 flags = p.flags[coding];
  const float half = 1 << (p.bits[coding] - 1), shift = flags & isAffine ? half : 0;
  if (flags & isStochastic) {
    const float low = flags & isAffine ? 0 : 1 - half, high = shift + half - 1;
    const auto keyAt = [&](u32 i) { return p.stashedKey ? p.stashedKey[i] : p.key[i]; };
    const u32 key0 = keyAt(2 * coding), key1 = keyAt(2 * coding + 1);
#pragma unroll
    for (u32 i = 0; i < unitLength; i++) {
      const float dither = randomUniform(key0, key1, firstIndex + i * indexStride) - 0.5f;
      values[i] = fminf(fmaxf(fmaf(values[i], factor, dither), low), high) + (rounder - shift);
    }
  } else {
#pragma unroll
    for (u32 i = 0; i < unitLength; i++) values[i] = fmaf(values[i], factor, rounder - shift);
  }
#pragma unroll
  for (u32 i = 0; i < unitLength; i += 4) {
    const auto pair = [&](u32 at) {
      return pickBytes(bitsOf(values[at]), bitsOf(values[at + 1]), 0x40);
    };
    words[i / 4] = pickBytes(pair(i), pair(i + 2), 0x5410);
  }
}

// Publishes the scale, takes the origin off the values, and gives the factor that makes them codes.
DEVICE float scale(Unit& values, const QuantizeTiles& p, u32 coding, Range range, Segment own) {
  const u32 flags = p.flags[coding], group = flags & sharesScale ? 0 : own.line;
  const float half = 1 << (p.bits[coding] - 1), norm = flags & rotates ? 0.125f : 1;
  const float origin = flags & isAffine ? range.minimum() : 0;
  const float steps = flags & isAffine ? 2 * half - 1 : half - 1;
  const float step = storedScale((range.maximum() - origin) * norm / steps);
  if (own.exists && own.first == 0 && own.line == group) {
    p.scales[coding][group] = step;
    if (flags & isAffine) p.offsets[coding][group] = fmaf(half, step, origin);
  }
  if (flags & isAffine) {
#pragma unroll
    for (u32 i = 0; i < unitLength; i++) values[i] -= origin;
  }
  return inverseOf(step) * norm;
}

struct TileRanges {
  Range of[2][tileUnits];
};

KERNEL(encodeTiles, QuantizeTiles, 128, 5) {
  const Tile tile(p, blockIndex());
  tile.fetch();
  auto& ranges = shared<TileRanges>().of;
  const bool isMeasured = !tile.hasWholeRows() && !tile.holdsCodes();
  Range measured[2] = {};
#pragma unroll
  for (u32 which = 0; which < 2; which++) {
    const u32 coding = tile.coding(which);
    if (!isMeasured || coding == noCoding) continue;
    const Segment own = tile.segment(p.flags[coding]);
    if (own.exists) measured[which] = *rangeOf(p, coding, own.line);
  }
  ranges[0][threadIndex()] = measured[0];
  ranges[1][threadIndex()] = measured[1];
  tile.await();
  const RangeReader reader(p.ranges);

#pragma unroll 1
  for (u32 which = 0; which < 2 && tile.coding(which) != noCoding; which++) {
    const u32 coding = tile.coding(which), flags = p.flags[coding];
    const Segment own = tile.segment(flags);
    Unit values;
    tile.read(values, flags, own);
    Range* range = &ranges[which][tile.hasWholeRows() ? own.line - tile.top : threadIndex()];
    if (tile.hasWholeRows()) {
      measure(values, flags, own).mergeInto(range, flags & isAffine);
      syncBlock();
    }
    if (flags & rotates) finishRotation(values);
    const float factor = tile.holdsCodes() ? 1 : scale(values, p, coding, *range, own);

    // Random numbers go by the index in the usual layout of the codes.
    const bool isColumn = flags & alongColumns;
    const bool padsRows = flags & rotates && !isColumn;
    const u32 width = padsRows ? divideUp(tile.cols, unitLength) * unitLength : tile.cols;
    const u32 index = isColumn ? own.first * width + own.line : own.line * width + own.first;
    Words words;
    encode(words, values, p, coding, factor, index, isColumn ? width : 1);
    if (own.count < unitLength) {
#pragma unroll
      for (u32 i = 0; i < unitLength / 4; i++) {
        words[i] &= u32((1ull << 8 * countBelow(own.count, 4 * i, 4)) - 1);
      }
    }
    if (p.firstSum[coding] > 0 && own.exists) {
      i32 sum = 0;
#pragma unroll
      for (u32 i = 0; i < unitLength / 4; i++) sum = dp4a(words[i], 0x01010101, sum);
      countAtomically(p.sums + p.firstSum[coding] + own.line, sum);
    }
    const CodeRows rows{p.codes[coding], p.pitch[coding], p.width[coding]};
    if (isColumn && !(flags & transposes)) {
      writeColumns(words, rows, tile.top, tile.left, flags & rotates ? unitLength : tile.height);
    } else {
      writeLines(words, rows, own);
    }
  }
  reader.finish(p.ranges, p.rangeCount, p.blocks);
}
