// Quantizes several matrices, each in up to two ways, in two passes over their tiles.
// `measureTiles` finds the ranges, and `encodeTiles` writes codes, scales and sums of codes.
#include "codes.cuh"
#include "moment-codes.cuh"
#include "ranges.cuh"
#include "tile-codes.cuh"
#include "tiles.cuh"

constexpr u32 noCoding = ~0u;

// Hopper has shared memory for five. Earlier GPUs have less, and later ones need more registers.
constexpr u32 residentTiles = __CUDA_ARCH__ == 900 ? 5 : __CUDA_ARCH__ < 1200 ? 4 : 2;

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

  const Chunk* table;  // For `encodeTilesByTable`, which takes one coding: 8-bit `dynamic-signed`.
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
    most =
        greatestOf<halfUnit>([&](u32 i) { return fabsf(values[i]) + fabsf(values[i + halfUnit]); });
  } else {
    most = greatestOf<unitLength>([&](u32 i) { return values[i]; });
#pragma unroll
    for (u32 i = 1; i < unitLength; i++) least = fminf(least, values[i]);
  }
  Range range{0, 0};
  range.include(least);
  range.include(flags & isAffine ? most
                                 : floatOf(greater(magnitudeBits(least), magnitudeBits(most))));
  return own.exists ? range : Range{0, 0};
}

// It goes backwards: from what was written last, to what `encodeTiles` reads first.
KERNEL(measureTiles, QuantizeTiles, 128, residentTiles) {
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

// A table goes with no rotation and no offset, so its kernel has no code for them.
template <bool ByTable>
DEVICE u32 flagsOf(const QuantizeTiles& p, u32 coding) {
  return p.flags[coding] & (ByTable ? alongColumns | sharesScale : ~0u);
}

// The codes of `values * factor`, four to a word. Only stochastic rounding can leave their range.
template <bool ByTable>
DEVICE void encode(Words& words, const Unit& values, const QuantizeTiles& p, u32 coding,
                   float factor, u32 firstIndex, u32 indexStride) {
  // A sum of this size is rounded to a whole number, which shows in its last byte.
  constexpr float rounder = 0x1.8p23f;
  const u32 flags = p.flags[coding];
  const float half = 1 << (p.bits[coding] - 1), shift = flags & isAffine ? half : 0;
  const auto pack = [&](auto codeOf) {
#pragma unroll
    for (u32 i = 0; i < unitLength; i += 4) {
      const u32 low = pickBytes(codeOf(i), codeOf(i + 1), 0x40);
      words[i / 4] = pickBytes(low, pickBytes(codeOf(i + 2), codeOf(i + 3), 0x40), 0x5410);
    }
  };
  if (ByTable) {
    const DynamicBytes<true> table{reinterpret_cast<const BucketedTable&>(shared<Outbox>())};
    pack([&](u32 i) { return table.nearest(values[i] * factor); });
    syncBlock();
  } else if (flags & isStochastic) {
    const float low = flags & isAffine ? 0 : 1 - half, high = shift + half - 1;
    const auto keyAt = [&](u32 i) { return p.stashedKey ? p.stashedKey[i] : p.key[i]; };
    const u32 key0 = keyAt(2 * coding), key1 = keyAt(2 * coding + 1);
    pack([&](u32 i) {
      const float dither = randomUniform(key0, key1, firstIndex + i * indexStride) - 0.5f;
      return bitsOf(fminf(fmaxf(fmaf(values[i], factor, dither), low), high) + (rounder - shift));
    });
  } else {
    pack([&](u32 i) { return bitsOf(fmaf(values[i], factor, rounder - shift)); });
  }
}

// Publishes the scale, takes the origin off the values, and gives the factor that makes them codes.
template <bool ByTable>
DEVICE float scale(Unit& values, const QuantizeTiles& p, u32 coding, Range range, Segment own) {
  const u32 flags = flagsOf<ByTable>(p, coding), group = flags & sharesScale ? 0 : own.line;
  const float half = 1 << (p.bits[coding] - 1), norm = flags & rotates ? 0.125f : 1;
  const float origin = flags & isAffine ? range.minimum() : 0;
  const float steps = ByTable ? 1 : flags & isAffine ? 2 * half - 1 : half - 1;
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

template <bool ByTable>
DEVICE void encodeTile(const QuantizeTiles& p) {
  const Tile tile(p, blockIndex());
  tile.fetch();
  if (ByTable) {
    // The outbox is idle until the codes are known.
    Chunk* copy = reinterpret_cast<Chunk*>(&shared<Outbox>());
    constexpr u32 chunks = sizeof(BucketedTable) / sizeof(Chunk);
#pragma unroll
    for (u32 first = 0; first < chunks; first += tileUnits) {
      if (first + threadIndex() < chunks)
        copy[first + threadIndex()] = p.table[first + threadIndex()];
    }
  }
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
    const u32 coding = tile.coding(which), flags = flagsOf<ByTable>(p, coding);
    const Segment own = tile.segment(flags);
    Unit values;
    tile.read(values, flags, own);
    Range* range = &ranges[which][tile.hasWholeRows() ? own.line - tile.top : threadIndex()];
    if (tile.hasWholeRows()) {
      measure(values, flags, own).mergeInto(range, flags & isAffine);
      syncBlock();
    }
    if (flags & rotates) finishRotation(values);
    const float factor = tile.holdsCodes() ? 1 : scale<ByTable>(values, p, coding, *range, own);

    // Random numbers go by the index in the usual layout of the codes.
    const bool isColumn = flags & alongColumns;
    const bool padsRows = flags & rotates && !isColumn;
    const u32 width = padsRows ? divideUp(tile.cols, unitLength) * unitLength : tile.cols;
    const u32 index = isColumn ? own.first * width + own.line : own.line * width + own.first;
    Words words;
    encode<ByTable>(words, values, p, coding, factor, index, isColumn ? width : 1);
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

KERNEL(encodeTiles, QuantizeTiles, 128, residentTiles) { encodeTile<false>(p); }
KERNEL(encodeTilesByTable, QuantizeTiles, 128, residentTiles - 1) { encodeTile<true>(p); }
