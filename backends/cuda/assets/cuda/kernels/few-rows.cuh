// The ways to multiply a few rows of a by chunks of b, for few-rows.cu. Each has `rows` of a, and
// `lines` rows of b in each lane: lane 4g + t has chunk t of a step of four, from rows g, g + 8...
#pragma once
#include "stored-weights.cuh"
#include "warp-product.cuh"

struct ScaledChunk {
  Chunk chunk;
  float scale, offset;
};

// The rows of a that a block takes. Those past the end read as the last.
struct LeftRows {
  const void* data;
  const float* scales;
  Divisor block;
  u32 bits, k, first, count;

  DEVICE u32 indexOf(u32 row, u32 depth) const {
    return (first + lesser(row, count - 1)) * k + depth;
  }
  DEVICE float scaleAt(u32 row, u32 depth) const {
    return scales[block.quotientOf(indexOf(row, depth))];
  }

  template <u32 Count, bool MayBeBf16>
  DEVICE Vector<float, Count> floatsAt(u32 row, u32 depth) const {
    const u32 index = indexOf(row, depth);
    if (!MayBeBf16 || bits == 32)
      return load<Vector<float, Count>>(static_cast<const float*>(data) + index);
    const auto pairs = load<Vector<u32, Count / 2>>(static_cast<const u16*>(data) + index);
    Vector<float, Count> values;
#pragma unroll
    for (u32 i = 0; i < Count; i++) values.at[i] = valueAt<16>(pairs.at, i);
    return values;
  }

  template <u32 Words>
  DEVICE Vector<u32, Words> bytesAt(u32 row, u32 depth) const {
    const u8* bytes = static_cast<const u8*>(data);
    const u32 index = indexOf(row, depth);
    if (bits == 8) return load<Vector<u32, Words>>(bytes + index);
    return asBytes<4, Words>(load<Vector<u32, Words / 2>>(bytes + index / 2).at);
  }
};

// Floats by FMA.
template <u32 Bits, u32 Rows, u32 Lines>
struct FloatsOnLanes {
  using Sum = float;
  static constexpr u32 bits = Bits, rows = Rows, lines = Lines, perChunk = 128 / Bits;
  static constexpr bool scaled = Bits <= 8, skipsEmptySteps = true;
  float sums[Rows][Lines];

  DEVICE void addRow(const LeftRows& a, u32 row, const ScaledChunk (&b)[Lines], u32 depth) {
    const auto x = a.floatsAt < perChunk, Bits<32>(row, depth);
    float total = 0;
#pragma unroll
    for (u32 i = 0; i < perChunk; i++) total += x.at[i];
#pragma unroll
    for (u32 line = 0; line < Lines; line++) {
      float& sum = sums[row][line];
      float dot = scaled ? 0 : sum;
#pragma unroll
      for (u32 i = 0; i < perChunk; i++)
        dot = fmaf(x.at[i], valueAt<Bits>(b[line].chunk.at, i), dot);
      sum = scaled ? fmaf(dot, b[line].scale, fmaf(total, b[line].offset, sum)) : dot;
    }
  }

  DEVICE void add(const LeftRows& a, ScaledChunk (&b)[Lines], u32 depth, bool) {
    depth += quadLane() * perChunk;
    if (depth >= a.k) return;
#pragma unroll
    for (u32 row = 0; row < Rows; row++) {
      if (row == 8 && a.count <= 8) return;
      addRow(a, row, b, depth);
    }
  }

  DEVICE void write(float (&to)[Rows][8 * Lines]) const {
#pragma unroll
    for (u32 i = 0; i < Rows * Lines; i++) {
      const float sum = teamSum(sums[i / Lines][i % Lines], 4);
      if (quadLane() == i % 4) to[i / Lines][i % Lines * 8 + quadIndex()] = sum;
    }
  }
};

// On tensor cores b is the left side of `mma`, and each half of a's 16 rows is a right side.
template <class SumType, u32 Bits, u32 Lines>
struct OnTensorCores {
  using Sum = SumType;
  static constexpr u32 bits = Bits, rows = 16, lines = Lines, perChunk = 128 / Bits;
  // A step has so many runs of 32 values.
  static constexpr u32 runs = perChunk / 8;
  static constexpr bool skipsEmptySteps = true;
  Sum sums[2][Lines / 2][4];

  // One product may only sum what shares a scale. So the lanes of a quad trade words, until each
  // has eight values of every run.
  static DEVICE void dealRuns(Chunk& chunk) {
    const auto trade = [&](u32 low, u32 high, u32 mask) {
      const bool isUpper = laneIndex() & mask;
      const u32 taken = shuffleXor(isUpper ? chunk.at[low] : chunk.at[high], mask);
      chunk.at[low] = isUpper ? taken : chunk.at[low];
      chunk.at[high] = isUpper ? chunk.at[high] : taken;
    };
    if constexpr (runs > 1) trade(0, 2, 2), trade(1, 3, 2);
    if constexpr (runs > 2) trade(0, 1, 1), trade(2, 3, 1);
  }

  // Where those eight lie. Past the end b is zero, so any part of a's row will do.
  static DEVICE u32 depthOf(const LeftRows& a, u32 depth, u32 run) {
    const u32 piece = runs == 2 ? quadLane() % 2 * 2 + quadLane() / 2 : quadLane();
    return lesser(depth + 32 * run, a.k - 32) + 8 * piece;
  }

  static DEVICE float ofRun(float term, u32 run) {
    return shuffle(term, 4 * quadIndex() + run * 4 / runs);
  }

  // Words 2i and 2i + 1 of two rows.
  static DEVICE Chunk fragment(const u32* upper, const u32* lower, u32 i) {
    return {{upper[2 * i], lower[2 * i], upper[2 * i + 1], lower[2 * i + 1]}};
  }

  DEVICE void write(Sum (&to)[rows][8 * Lines]) const {
#pragma unroll
    for (u32 i = 0; i < 4 * Lines; i++) {
      const u32 half = i / (2 * Lines), line = i / 2 % Lines;
      to[8 * half + 2 * quadLane() + i % 2][8 * line + quadIndex()] =
          sums[half][line / 2][line % 2 * 2 + i % 2];
    }
  }
};

#if __CUDA_ARCH__ >= 800
// Floats in three parts of bf16. Each run's sum starts at zero, since tensor cores truncate sums.
template <u32 Bits>
struct FewFloats : OnTensorCores<float, Bits, 4> {
  using Base = OnTensorCores<float, Bits, 4>;
  static constexpr bool scaled = Bits <= 8;

  static DEVICE Vector<float, 4> dot(const Chunk& upper, const Chunk& lower,
                                     const Chunk (&parts)[bf16Parts]) {
    Vector<float, 4> sums = {};
#pragma unroll
    for (u32 i = 0; i < 2 * bf16Parts; i++) {
      const u32* x = parts[bf16Parts - 1 - i / 2].at + i % 2 * 2;
      mma(BFloat16{}, sums.at, Base::fragment(upper.at, lower.at, i % 2), x[0], x[1]);
    }
    return sums;
  }

  DEVICE void add(const LeftRows& a, ScaledChunk (&b)[4], u32 depth, bool hasOffsets) {
    constexpr u32 pair = 0x3f803f80;
    const Chunk ones{{pair, pair, pair, pair}};
#pragma unroll
    for (u32 line = 0; line < 4; line++) Base::dealRuns(b[line].chunk);
#pragma unroll 1
    for (u32 run = 0; run < Base::runs; run++) {
      const u32 at = Base::depthOf(a, depth, run);
      Eight<float> x[2];
      x[0] = a.floatsAt<8, true>(quadIndex(), at);
      x[1] = a.floatsAt<8, true>(8 + quadIndex(), at);
      ScaledChunk values[4];
#pragma unroll
      for (u32 line = 0; line < 4; line++) {
        values[line] = {asBf16<Bits>(b[line].chunk.at),
                        scaled ? Base::ofRun(b[line].scale, run) : 1,
                        scaled ? Base::ofRun(b[line].offset, run) : 0};
        // Registers cannot be indexed, so the next run's words move to the front.
#pragma unroll
        for (u32 i = Bits / 4; i < 4; i++) b[line].chunk.at[i - Bits / 4] = b[line].chunk.at[i];
      }
#pragma unroll
      for (u32 half = 0; half < 2; half++) {
        if (half > 0 && a.count <= 8) break;
        Chunk parts[bf16Parts];
        splitIntoBf16(x[half], parts);
        auto& sums = this->sums[half];
#pragma unroll
        for (u32 tile = 0; tile < 2; tile++) {
          const auto dots = dot(values[2 * tile].chunk, values[2 * tile + 1].chunk, parts);
#pragma unroll
          for (u32 i = 0; i < 4; i++)
            sums[tile][i] = fmaf(dots.at[i], values[2 * tile + i / 2].scale, sums[tile][i]);
        }
        if (!scaled || !hasOffsets) continue;
        const auto totals = dot(ones, ones, parts);
#pragma unroll
        for (u32 i = 0; i < 8; i++)
          sums[i / 4][i % 4] = fmaf(totals.at[i % 2], values[i / 2].offset, sums[i / 4][i % 4]);
      }
    }
  }
};
#else
template <u32 Bits>
using FewFloats = FloatsOnLanes<Bits, 4, 2>;
#endif

#if __CUDA_ARCH__ < 750
// Memory still sets the pace of a product this thin.
DEVICE void mma(Int8, i32 (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
#pragma unroll 1
  for (u32 t = 0; t < 4; t++) {
#pragma unroll
    for (u32 word = 0; word < 2; word++) {
      u32 left[2], right[2];
#pragma unroll
      for (u32 i = 0; i < 2; i++) {
        left[i] = shuffle(a.at[2 * word + i], 4 * quadIndex() + t);
        right[i] = shuffle(word ? b1 : b0, 4 * (2 * quadLane() + i) + t);
      }
#pragma unroll
      for (u32 i = 0; i < 4; i++) sums[i] = dp4a(left[i / 2], right[i % 2], sums[i]);
    }
  }
}
#endif

// Codes with one scale for a whole row. Sums are 16 times too large for each side of 4 bits.
template <u32 Bits>
struct FewCodes : OnTensorCores<i32, Bits, 2> {
  using Base = OnTensorCores<i32, Bits, 2>;
  // A step is so little work that it pays more to load all of a at once, with no branch between.
  static constexpr bool scaled = false, skipsEmptySteps = false;

  DEVICE void add(const LeftRows& a, ScaledChunk (&b)[2], u32 depth, bool) {
    constexpr u32 words = Base::perChunk / 4;
    depth = lesser(depth + quadLane() * Base::perChunk, a.k - Base::perChunk);
    const auto upper = asBytes<Bits, words>(b[0].chunk.at);
    const auto lower = asBytes<Bits, words>(b[1].chunk.at);
    const Vector<u32, words> x[2] = {a.bytesAt<words>(quadIndex(), depth),
                                     a.bytesAt<words>(8 + quadIndex(), depth)};
#pragma unroll
    for (u32 half = 0; half < 2; half++) {
      if (!Int8::tensorCores && half > 0 && a.count <= 8) break;
#pragma unroll
      for (u32 i = 0; i < words / 2; i++) {
        mma(Int8{}, this->sums[half][0], Base::fragment(upper.at, lower.at, i), x[half].at[2 * i],
            x[half].at[2 * i + 1]);
      }
    }
  }
};

// Codes with scales for each run: i8 in a, with no offsets.
template <u32 Bits>
struct FewBlocks : OnTensorCores<float, Bits, 2> {
  using Base = OnTensorCores<float, Bits, 2>;
  static constexpr bool scaled = true;

  DEVICE void addHalf(const LeftRows& a, u32 half, const ScaledChunk (&b)[2], u32 depth,
                      bool hasOffsets) {
    constexpr u32 ones = 0x01010101;
    Vector<u32, 2> x[Base::runs];
    float scales[Base::runs][2];
#pragma unroll
    for (u32 run = 0; run < Base::runs; run++) {
      const u32 at = Base::depthOf(a, depth, run);
      x[run] = load<Vector<u32, 2>>(static_cast<const u8*>(a.data) +
                                    a.indexOf(8 * half + quadIndex(), at));
#pragma unroll
      for (u32 i = 0; i < 2; i++) scales[run][i] = a.scaleAt(8 * half + 2 * quadLane() + i, at);
    }
    float(&sums)[4] = this->sums[half][0];
#pragma unroll
    for (u32 run = 0; run < Base::runs; run++) {
      const auto upper = asBytes<Bits, 2>(b[0].chunk.at + run * Bits / 4);
      const auto lower = asBytes<Bits, 2>(b[1].chunk.at + run * Bits / 4);
      i32 dots[4] = {};
      mma(Int8{}, dots, Base::fragment(upper.at, lower.at, 0), x[run].at[0], x[run].at[1]);
      const float ofB[2] = {Base::ofRun(b[0].scale, run), Base::ofRun(b[1].scale, run)};
#pragma unroll
      for (u32 i = 0; i < 4; i++) {
        const float dot = dots[i] >> (8 - Bits);
        sums[i] = fmaf(dot * ofB[i / 2], scales[run][i % 2], sums[i]);
      }
    }
    if (!hasOffsets) return;
#pragma unroll
    for (u32 run = 0; run < Base::runs; run++) {
      i32 totals[4] = {};
      mma(Int8{}, totals, Chunk{{ones, ones, ones, ones}}, x[run].at[0], x[run].at[1]);
      const float ofB[2] = {Base::ofRun(b[0].offset, run), Base::ofRun(b[1].offset, run)};
#pragma unroll
      for (u32 i = 0; i < 4; i++)
        sums[i] = fmaf(totals[i % 2] * scales[run][i % 2], ofB[i / 2], sums[i]);
    }
  }

  DEVICE void add(const LeftRows& a, ScaledChunk (&b)[2], u32 depth, bool hasOffsets) {
    Base::dealRuns(b[0].chunk);
    Base::dealRuns(b[1].chunk);
    addHalf(a, 0, b, depth, hasOffsets);
    if (a.count > 8) addHalf(a, 1, b, depth, hasOffsets);
  }
};
