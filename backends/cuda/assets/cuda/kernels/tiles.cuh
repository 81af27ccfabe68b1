// A tile waits in shared memory as 128 units of 64 elements: 64 rows of two units, or else whole
// rows, which need no first pass. Each thread takes a unit or a column, and rotates it in its
// registers.
#pragma once
#include "butterflies.cuh"

constexpr u32 unitLength = 64, halfUnit = 32, tileUnits = 128, tileCols = 128;

// The bits of a coding's `flags`.
enum : u32 {
  alongColumns = 1,  // A line is a column. Otherwise it is a row.
  transposes = 2,    // Those columns are stored as rows.
  rotates = 4,
  isAffine = 8,
  isStochastic = 16,
  sharesScale = 32,  // Otherwise each line has its own.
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

// The last butterflies, in a form that moves no register. They leave the values 8 times too large.
DEVICE void finishRotation(Unit& values) {
#pragma unroll
  for (u32 i = 0; i < halfUnit; i++) {
    values[i] += values[i + halfUnit];
    values[i + halfUnit] = fmaf(-2, values[i + halfUnit], values[i]);
  }
}

// This thread's part of a line.
struct Segment {
  u32 line, first;
  u32 count;  // With a rotation's padding.
  bool exists;
};

// `Params` describes the matrices, as `QuantizeTiles` does.
template <class Params>
struct TileOf {
  const Params& p;
  u32 matrix, rows, cols, top, left, height;

  DEVICE TileOf(const Params& params, u32 index) : p(params) {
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

  // A rotation still lacks `finishRotation`. Missing values repeat the first.
  DEVICE void read(Unit& values, u32 flags, Segment own) const {
    withElementType([&](auto type) { readAs<decltype(type)>(values, flags); });
    if (flags & rotates) {
      transformRegisters(values, halfUnit);
    } else if (own.count < unitLength) {
#pragma unroll
      for (u32 i = 1; i < unitLength; i++) values[i] = i < own.count ? values[i] : values[0];
    }
  }
};
