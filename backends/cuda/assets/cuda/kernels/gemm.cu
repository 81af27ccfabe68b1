// The gemm op on packed operands: block tiles, fed by a pipeline of panels in shared memory.
#include "panel-pipeline.cuh"
#include "row-terms.cuh"
#include "tile-order.cuh"

struct Gemm {
  const Chunk* a;
  const Chunk* b;
  u32* c;
  u32* partials;         // [splits, batch, m, n] raw sums, if the depth is split.
  const float* aScales;  // Each of these six may be null.
  const float* aOffsets;
  const i32* aSums;
  const float* bScales;
  const float* bOffsets;
  const i32* bSums;
  const float* bias;  // [n] or null. It is added to f32 results, after any splits are joined.
  u32 aPerRow;
  u32 bPerRow;
  u32 aTransposed;  // Only bf16, from sm_80.
  u32 bTransposed;
  u32 batch;
  u32 m;
  u32 n;
  u32 k;
  u32 chunks;
  u32 splits;
  u32 splitPanels;
  u32 integer;
  u32 toFloat;   // Whether integer sums become f32.
  u32* largest;  // For the measuring kernels: the bits of the greatest magnitude in c.
};

// In these two, `tile` is the warp's own corner.
template <u32 M, u32 N, class Sum, class ToBits>
DEVICE void writeRows(const Gemm& p, Tile tile, const Sum (&sums)[M][N][4], ToBits toBitsForRow) {
  u32* out = p.splits == 1 ? p.c : p.partials + u64(tile.split) * p.batch * p.m * p.n;
#pragma unroll
  for (u32 i = 0; i < 2 * M; i++) {
    const auto toBits = toBitsForRow(i);
    const u32 row = tile.row + 8 * i + quadIndex();
    if (row >= p.m) continue;
#pragma unroll
    for (u32 j = 0; j < N; j++) {
      const Sum* pair = sums[i / 2][j] + i % 2 * 2;
      storePair(out + (tile.matrix * p.m + row) * p.n, tile.col + 8 * j + 2 * quadLane(), p.n,
                {{toBits(pair[0], 2 * j), toBits(pair[1], 2 * j + 1)}});
    }
  }
}

// Of a lane's j-th column. Adding -0 changes no value.
DEVICE float biasOf(const Gemm& p, Tile tile, u32 j) {
  const u32 col = lesser(tile.col + j / 2 * 8 + 2 * quadLane() + j % 2, p.n - 1);
  return p.bias && p.splits == 1 ? p.bias[col] : -0.0f;
}

// Each lane fetches the terms of one row in 32, all before the first store, and shares them out.
template <bool Measures, u32 M, u32 N>
DEVICE void writeValues(const Gemm& p, Tile tile, const i32 (&sums)[M][N][4]) {
  RowTerms rows[M / 2], ownCols[N / 4], cols[2 * N];
  float biases[2 * N];
#pragma unroll
  for (u32 i = 0; i < M / 2; i++) {
    rows[i] = termsOfA(p, tile.matrix * p.m + lesser(tile.row + 32 * i + laneIndex(), p.m - 1));
  }
#pragma unroll
  for (u32 j = 0; j < N / 4; j++) {
    ownCols[j] = termsOfB(p, tile.matrix * p.n + lesser(tile.col + 32 * j + laneIndex(), p.n - 1));
  }
#pragma unroll
  for (u32 j = 0; j < 2 * N; j++) {
    cols[j] = ownCols[j / 8].inLane(j % 8 / 2 * 8 + 2 * quadLane() + j % 2);
    biases[j] = Measures ? -0.0f : biasOf(p, tile, j);
  }
  u32 largest = 0;
  writeRows(p, tile, sums, [&](u32 i) {
    const RowTerms row = rows[i / 4].inLane(i % 4 * 8 + quadIndex());
    return [&, row](i32 sum, u32 j) {
      const float value = valueOf(sum, row, cols[j], p.k) + biases[j];
      if (Measures && tile.col + j / 2 * 8 + 2 * quadLane() + j % 2 < p.n) {
        largest = greater(largest, magnitudeBits(value));
      }
      return bitsOf(value);
    };
  });
  if constexpr (Measures) {
    largest = teamMax(largest, warpLanes);
    if (laneIndex() == 0) raiseAtomically(p.largest, largest);
  }
}

// The bits that two rows share are half of what they hold beyond those that differ. A sum of 1-bit
// codes is minus their count.
template <u32 M, u32 N>
DEVICE void countShared(const Gemm& p, Tile tile, i32 (&sums)[M][N][4]) {
#pragma unroll
  for (u32 i = 0; i < 2 * M; i++) {
    const i32 ofRow = p.aSums[tile.matrix * p.m + lesser(tile.row + 8 * i + quadIndex(), p.m - 1)];
#pragma unroll
    for (u32 j = 0; j < 2 * N; j++) {
      const u32 col = lesser(tile.col + j / 2 * 8 + 2 * quadLane() + j % 2, p.n - 1);
      i32& sum = sums[i / 2][j / 2][i % 2 * 2 + j % 2];
      sum = -(ofRow + p.bSums[tile.matrix * p.n + col] + sum) >> 1;
    }
  }
}

template <class Element, u32 Rows, u32 Cols, u32 N, u32 Stages, bool Measures = false>
DEVICE void multiplyTile(const Gemm& p) {
  using Pipeline = PanelPipeline<Element, Rows, Cols, N, Stages>;
  using Panels = typename Pipeline::Panels;
  Panels* panels;
  if constexpr (Pipeline::isAlone) {
    panels = &largeShared<Panels>();
  } else {
    panels = &shared<Panels>();
  }
  const Tile tile = tileAt<Rows, Cols, 8>(p, blockIndex());
  const u32 first = tile.split * p.splitPanels;
  const u32 end = lesser(first + p.splitPanels, divideUp(p.chunks, panelChunks));
  typename Pipeline::Sums sums = {};
  withSide<Element, Rows, Pipeline::threads>(
      p.aTransposed, {p.a, p.m, p.chunks, p.k, tile.matrix, tile.row}, [&](auto a) {
        withSide<Element, Cols, Pipeline::threads>(
            p.bTransposed, {p.b, p.n, p.chunks, p.k, tile.matrix, tile.col},
            [&](auto b) { Pipeline::add(sums, *panels, a, b, first, end); });
      });
  const Tile corner{tile.split, tile.matrix, tile.row + Pipeline::warpRow(),
                    tile.col + Pipeline::warpCol()};
  if constexpr (Element::perWord == 32 && countsDifferences) countShared(p, corner, sums);
  if constexpr (Element::perWord >= Int8::perWord) {
    if (Measures || (p.toFloat && p.splits == 1)) return writeValues<Measures>(p, corner, sums);
    writeRows(p, corner, sums, [](u32) { return [](i32 sum, u32) { return bitsOf(sum); }; });
  } else {
    float biases[2 * N];
#pragma unroll
    for (u32 j = 0; j < 2 * N; j++) biases[j] = biasOf(p, corner, j);
    writeRows(p, corner, sums,
              [&](u32) { return [&](float sum, u32 j) { return bitsOf(sum + biases[j]); }; });
  }
}

// A block of 2 Size threads computes Size x Size sums, and each of its warps (Size / 2) x 32.
template <class Element, u32 Size, bool Measures = false>
DEVICE void multiply(const Gemm& p) {
  multiplyTile<Element, Size, Size, 4, hasAsyncCopy ? 3 : 2, Measures>(p);
}

// Every GPU has the same kernels, but the host launches these only where they do something.
template <u32 Size>
DEVICE void multiplyInt4([[maybe_unused]] const Gemm& p) {
  if constexpr (hasInt4Mma) multiply<Int4, Size>(p);
}

template <class Element>
DEVICE void multiplyWide([[maybe_unused]] const Gemm& p) {
  if constexpr (hasAsyncCopy) multiplyTile<Element, 128, 256, 8, 4>(p);
}

LARGE_KERNEL(wideGemmInt8, Gemm, 256, 1, 96) { multiplyWide<Int8>(p); }
LARGE_KERNEL(wideGemmBf16, Gemm, 256, 1, 96) { multiplyWide<BFloat16>(p); }
KERNEL(gemmInt1Large, Gemm, 256) { multiply<Int1, 128>(p); }
KERNEL(gemmInt1Small, Gemm, 128, 3) { multiply<Int1, 64>(p); }
KERNEL(gemmInt4Large, Gemm, 256) { multiplyInt4<128>(p); }
KERNEL(gemmInt4Small, Gemm, 128) { multiplyInt4<64>(p); }
KERNEL(gemmInt8Large, Gemm, 256) { multiply<Int8, 128>(p); }
KERNEL(gemmInt8Small, Gemm, 128) { multiply<Int8, 64>(p); }
KERNEL(gemmMeasuringLarge, Gemm, 256) { multiply<Int8, 128, true>(p); }
KERNEL(gemmMeasuringSmall, Gemm, 128) { multiply<Int8, 64, true>(p); }
KERNEL(gemmBf16Large, Gemm, 256) { multiply<BFloat16, 128>(p); }
KERNEL(gemmBf16Small, Gemm, 128) { multiply<BFloat16, 64>(p); }
KERNEL(gemmF32Large, Gemm, 256) { multiply<Float32, 128>(p); }
KERNEL(gemmF32Small, Gemm, 128) { multiply<Float32, 64>(p); }

// Adds the splits in order, integers in 64 bits.
KERNEL(joinSplits, Gemm, 256) {
  const u32 index = globalIndex(), length = p.batch * p.m * p.n;
  if (index >= length) return;
  i64 exact = 0;
  float rounded = 0;
  for (u32 split = 0; split < p.splits; split++) {
    const u32 bits = p.partials[u64(split) * length + index];
    exact += i32(bits);
    rounded += floatOf(bits);
  }
  const u32 row = index / p.n, col = index % p.n;
  if (p.toFloat)
    rounded = valueOf(exact, termsOfA(p, row), termsOfB(p, row / p.m * p.n + col), p.k);
  if (p.bias) rounded += p.bias[col];
  p.c[index] = p.integer && !p.toFloat ? u32(exact) : bitsOf(rounded);
}
