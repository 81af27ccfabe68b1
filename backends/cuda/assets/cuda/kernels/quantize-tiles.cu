// Quantizes several matrices to bytes, each in up to two ways, in two passes over their tiles.
// `measureTiles` finds the ranges, and `encodeTiles` writes codes, scales and sums of codes.
//
// A tile waits in shared memory as 128 units of 64 elements: 64 rows of two units, or else whole
// rows, which need no first pass. Each thread takes a unit or a column, and rotates it in its
// registers.
#include "butterflies.cuh"
#include "codes.cuh"
#include "ranges.cuh"

constexpr u32 unitLength = 64, tileUnits = 128, tileCols = 128, noCoding = ~0u;

// The bits of a coding's `flags`.
enum : u32 {
  alongColumns = 1,  // A line is a column. Otherwise it is a row.
  transposes = 2,    // Those columns are stored as rows.
  rotates = 4,
  isAffine = 8,
  isStochastic = 16,
  sharesScale = 32,  // Otherwise each line has its own.
};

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
  u32 pitch[4];  // Of the stored rows. Past a line's end they hold zeros.
  u32 firstRange[4];
  u32 firstSum[4];  // 0 for none.
  u32 key[8];

  Range* ranges;
  u32* sums;
  u32 rangeCount;
  u32 sumCount;
  u32 blocks;
};

using Unit = float[unitLength];

// Units are an odd number of chunks apart, so that neither way of reading them has bank conflicts.
struct TileMemory {
  Chunk chunks[tileUnits * (unitLength / 4 + 1)];

  template <class T>
  DEVICE T* unit(u32 index) {
    return reinterpret_cast<T*>(chunks + index * (unitLength * sizeof(T) / sizeof(Chunk) + 1));
  }
};

// One of the elements in a word: f32, bf16 or a code.
template <class T>
DEVICE float elementOf(u32 word, u32 index) {
  if (sizeof(T) == 4) return floatOf(word);
  if (sizeof(T) == 2) return floatOf(pickBytes(word, 0, 0x1044 + 0x2200 * index));
  return i32(pickBytes(word, 0, 0x8880 + 0x1111 * index));
}

// This thread's part of a line.
struct Segment {
  u32 line, first;
  u32 count;  // With a rotation's padding.
  bool exists;
};

struct Tile {
  const QuantizeTiles& p;
  u32 matrix, rows, cols, top, left, height;

  DEVICE Tile(const QuantizeTiles& params, u32 index) : p(params) {
    matrix = (index >= p.firstTile[1]) + (index >= p.firstTile[2]) + (index >= p.firstTile[3]);
    rows = p.rows[matrix], cols = p.cols[matrix];
    u32 band = index - p.firstTile[matrix];
    left = takeCoordinate(band, p.strips[matrix]) * tileCols;
    height = hasWholeRows() ? p.wholeRows[matrix] : unitLength;
    top = band * height;
    height = lesser(height, rows - top);
  }

  DEVICE bool hasWholeRows() const { return p.wholeRows[matrix] > 0; }
  DEVICE bool holdsCodes() const { return p.elementBytes[matrix] == 1; }
  DEVICE u32 coding(u32 which) const { return p.codings[2 * matrix + which]; }

  template <class Use>
  DEVICE void withElementType(Use use) const {
    if (p.elementBytes[matrix] == 4) return use(float());
    if (p.elementBytes[matrix] == 2) return use(u16());
    use(i8());
  }

  // What lies outside the matrix is zero.
  template <class T>
  DEVICE void fetchAs() const {
    constexpr u32 perChunk = sizeof(Chunk) / sizeof(T), steps = unitLength / perChunk;
    constexpr u32 stepUnits = tileUnits / steps;
    TileMemory& memory = shared<TileMemory>();
    const T* values = static_cast<const T*>(p.values[matrix]) + top * cols;
    if (cols % perChunk != 0) {
      const u32 col = left + threadIndex();
#pragma unroll 8
      for (u32 row = 0; row < unitLength; row++) {
        memory.unit<T>(2 * row + threadIndex() / unitLength)[threadIndex() % unitLength] =
            row < height && col < cols ? values[row * cols + col] : T(0);
      }
      return;
    }
    const u32 unit = threadIndex() / steps, within = threadIndex() % steps * perChunk;
    u32 row = unit;
    const u32 col = left + takeCoordinate(row, p.rowUnits[matrix]) * unitLength + within;
    const u32 units = col < cols ? height * p.rowUnits[matrix].value : 0;
    const u32 stride = hasWholeRows() ? stepUnits * unitLength : stepUnits / 2 * cols;
    const T* from = values + (row * cols + col);
#pragma unroll
    for (u32 step = 0; step < steps; step++, from += stride) {
      const bool present = unit + step * stepUnits < units;
      T* to = memory.unit<T>(unit + step * stepUnits) + within;
#if __CUDA_ARCH__ >= 800
      copyAsync(reinterpret_cast<Chunk*>(to), reinterpret_cast<const Chunk*>(from), present);
#else
      store(to, present ? load<Chunk>(from) : Chunk{});
#endif
    }
  }

  DEVICE void fetch() const {
    withElementType([&](auto type) { fetchAs<decltype(type)>(); });
  }

  DEVICE void await() const {
#if __CUDA_ARCH__ >= 800
    commitCopyGroup();
    waitCopyGroups<0>();
#endif
    syncBlock();
  }

  DEVICE Segment segment(u32 flags) const {
    u32 row = threadIndex();
    const u32 col = left + takeCoordinate(row, p.rowUnits[matrix]) * unitLength;
    Segment own = flags & alongColumns
                      ? Segment{left + threadIndex(), top, height, left + threadIndex() < cols}
                      : Segment{top + row, col, countBelow(cols, col, unitLength),
                                row < height && col < cols};
    own.count = !own.exists ? 0 : flags & rotates ? unitLength : own.count;
    return own;
  }

  template <class T>
  DEVICE void readAs(Unit& values, u32 flags) const {
    TileMemory& memory = shared<TileMemory>();
    constexpr u32 perChunk = sizeof(Chunk) / sizeof(T), perWord = perChunk / 4;
    if (flags & alongColumns) {
      const u32 col = threadIndex() % unitLength;
#pragma unroll
      for (u32 row = 0; row < unitLength; row++) {
        const T* unit = memory.unit<T>(2 * row + threadIndex() / unitLength);
        values[row] = elementOf<T>(load<u32>(unit + col / perWord * perWord), col % perWord);
      }
      return;
    }
#pragma unroll
    for (u32 first = 0; first < unitLength; first += perChunk) {
      const auto chunk = load<Chunk>(memory.unit<T>(threadIndex()) + first);
#pragma unroll
      for (u32 i = 0; i < perChunk; i++) {
        values[first + i] = elementOf<T>(chunk.at[i / perWord], i % perWord);
      }
    }
  }

  // A rotation leaves the values 8 times too large. Missing ones repeat the first.
  DEVICE void read(Unit& values, u32 flags, Segment own) const {
    withElementType([&](auto type) { readAs<decltype(type)>(values, flags); });
    if (flags & rotates) {
      transformRegisters(values, unitLength);
    } else if (own.count < unitLength) {
#pragma unroll
      for (u32 i = 1; i < unitLength; i++) values[i] = i < own.count ? values[i] : values[0];
    }
  }

  DEVICE Range* rangeOf(u32 coding, u32 line) const {
    return p.ranges + p.firstRange[coding] + (p.flags[coding] & sharesScale ? 0 : line);
  }
};

// For symmetric codes, its maximum is the largest magnitude.
DEVICE Range measure(const Unit& values, u32 flags, Segment own) {
  // fmaxf passes over a NaN, but a sum of products with zero keeps it.
  float taints[2] = {}, high[2] = {values[0], values[1]};
  Range range{0, 0};
#pragma unroll
  for (u32 i = 0; i < unitLength; i++) taints[i % 2] = fmaf(values[i], 0, taints[i % 2]);
  const float taint = taints[0] + taints[1];
  if (flags & isAffine) {
    float low = values[0];
#pragma unroll
    for (u32 i = 0; i < unitLength; i++) {
      high[0] = fmaxf(high[0], values[i]);
      low = fminf(low, values[i]);
    }
    range.include(low);
    range.include(high[0] + taint);
  } else {
#pragma unroll
    for (u32 i = 0; i < unitLength; i++) high[i % 2] = fmaxf(high[i % 2], fabsf(values[i]));
    range.include(floatOf(magnitudeBits(fmaxf(high[0], high[1]) + taint)));
  }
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
      range.mergeInto(tile.rangeOf(coding, own.line), flags & isAffine);
    }
  }
}

using Words = u32[unitLength / 4];

// The codes of `values * factor`, four to a word. Only stochastic rounding can leave their range.
DEVICE void encode(Words& words, Unit& values, const QuantizeTiles& p, u32 coding, float factor,
                   u32 firstIndex, u32 indexStride) {
  // A sum of this size is rounded to a whole number, which shows in its last byte.
  constexpr float rounder = 0x1.8p23f;
  const u32 flags = p.flags[coding];
  const float half = 1 << (p.bits[coding] - 1), shift = flags & isAffine ? half : 0;
  if (flags & isStochastic) {
    const float low = flags & isAffine ? 0 : 1 - half, high = shift + half - 1;
    const u32 key0 = p.key[2 * coding], key1 = p.key[2 * coding + 1];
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

// A warp's codes, on their way to stores of whole sectors.
struct Outbox {
  Chunk chunks[tileUnits / warpLanes][4 * warpLanes];
};

// Writes the first `count` bytes of a chunk. In rows that are `aligned`, that is all or none.
DEVICE void writeChunk(u8* to, const Chunk* from, u32 count, bool aligned) {
  if (aligned) {
    if (count > 0) store(to, *from);
    return;
  }
#pragma unroll 1
  for (u32 i = 0; i < count; i++) to[i] = reinterpret_cast<const u8*>(from)[i];
}

// Four lanes write each segment.
DEVICE void writeLines(const Words& words, u8* codes, u32 pitch, Segment own) {
  Chunk* outbox = shared<Outbox>().chunks[warpIndex()];
  const auto slot = [&](u32 lane, u32 chunk) { return outbox + 4 * lane + (chunk ^ lane / 2 % 4); };
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    *slot(laneIndex(), i) = {{words[4 * i], words[4 * i + 1], words[4 * i + 2], words[4 * i + 3]}};
  }
  syncWarp();
  const u32 start = own.line * pitch + own.first;
  const u32 bytes = own.exists ? countBelow(pitch, own.first, unitLength) : 0;
  const u32 chunk = laneIndex() % 4, skipped = chunk * sizeof(Chunk);
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 lane = 8 * step + laneIndex() / 4;
    u8* to = codes + shuffle(start, lane) + skipped;
    const u32 count = countBelow(shuffle(bytes, lane), skipped, sizeof(Chunk));
    writeChunk(to, slot(lane, chunk), count, pitch % sizeof(Chunk) == 0);
  }
  syncWarp();
}

// The warp's 32 columns go back into rows.
DEVICE void writeColumns(const Words& words, u8* codes, const Tile& tile, u32 height) {
  Chunk* outbox = shared<Outbox>().chunks[warpIndex()];
#pragma unroll
  for (u32 row = 0; row < unitLength; row++) {
    reinterpret_cast<u8*>(outbox)[row * warpLanes + laneIndex()] = words[row / 4] >> row % 4 * 8;
  }
  syncWarp();
  const u32 col = tile.left + warpIndex() * warpLanes + laneIndex() % 2 * sizeof(Chunk);
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 chunk = step * warpLanes + laneIndex(), row = chunk / 2;
    const u32 count = row < height ? countBelow(tile.cols, col, sizeof(Chunk)) : 0;
    writeChunk(codes + (tile.top + row) * tile.cols + col, outbox + chunk, count,
               tile.cols % sizeof(Chunk) == 0);
  }
  syncWarp();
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
    if (own.exists) measured[which] = *tile.rangeOf(coding, own.line);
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
    if (isColumn && !(flags & transposes)) {
      writeColumns(words, p.codes[coding], tile, flags & rotates ? unitLength : tile.height);
    } else {
      writeLines(words, p.codes[coding], p.pitch[coding], own);
    }
  }
  reader.finish(p.ranges, p.rangeCount, p.blocks);
}
