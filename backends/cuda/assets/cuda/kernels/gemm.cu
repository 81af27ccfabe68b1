// The gemm op on packed operands: block tiles, fed by a pipeline of panels in shared memory.
#include "row-terms.cuh"
#include "tile-order.cuh"
#include "warp-product.cuh"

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
  u32 aPerRow;
  u32 bPerRow;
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

// Each lane fetches the terms of one row in 32, all before the first store, and shares them out.
template <bool Measures, u32 M, u32 N>
DEVICE void writeValues(const Gemm& p, Tile tile, const i32 (&sums)[M][N][4]) {
  RowTerms rows[M / 2], cols[2 * N];
#pragma unroll
  for (u32 i = 0; i < M / 2; i++) {
    rows[i] = termsOfA(p, tile.matrix * p.m + lesser(tile.row + 32 * i + laneIndex(), p.m - 1));
  }
  const RowTerms own = termsOfB(p, tile.matrix * p.n + lesser(tile.col + laneIndex(), p.n - 1));
#pragma unroll
  for (u32 j = 0; j < 2 * N; j++) cols[j] = own.inLane(j / 2 * 8 + 2 * quadLane() + j % 2);
  u32 largest = 0;
  writeRows(p, tile, sums, [&](u32 i) {
    const RowTerms row = rows[i / 4].inLane(i % 4 * 8 + quadIndex());
    return [&, row](i32 sum, u32 j) {
      const float value = valueOf(sum, row, cols[j], p.k);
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

// A block of 2 Size threads computes Size x Size sums, and each of its warps (Size / 2) x 32.
template <class Element, u32 Size, bool Measures = false>
DEVICE void multiply(const Gemm& p) {
  constexpr u32 threads = 2 * Size, stages = hasAsyncCopy ? 3 : 2;
  struct Stages {
    Panel<Size> a[stages], b[stages];
  };
  Stages& panels = shared<Stages>();
  const Tile tile = tileAt<Size, Size, 8>(p, blockIndex());
  const PackedRows a{p.a + (tile.matrix * p.m + tile.row) * p.chunks, p.m - tile.row, p.chunks};
  const PackedRows b{p.b + (tile.matrix * p.n + tile.col) * p.chunks, p.n - tile.col, p.chunks};
  const u32 first = tile.split * p.splitPanels;
  const u32 end = lesser(first + p.splitPanels, divideUp(p.chunks, panelChunks));
  const u32 warpRow = warpIndex() % 2 * (Size / 2), warpCol = warpIndex() / 2 * 32;

#pragma unroll
  for (u32 stage = 0; stage + 1 < stages; stage++) {
    if (first + stage < end) {
      copyPanel<threads>(panels.a[stage], a, first + stage);
      copyPanel<threads>(panels.b[stage], b, first + stage);
    }
    commitPanels();
  }
  typename Element::Sum sums[Size / 32][4][4] = {};
  u32 reading = 0, writing = stages - 1;
#pragma unroll 1
  for (u32 panel = first; panel < end; panel++) {
    awaitPanels<stages - 2>();
    // No branch guards the last copies, which are never used: past a row they only write zeros.
    PanelCopy<Size, threads> aCopy, bCopy;
    aCopy.start(panels.a[writing], a, panel + stages - 1);
    bCopy.start(panels.b[writing], b, panel + stages - 1);
    commitPanels();
    addPanelProduct<Element>(sums, panels.a[reading].from(warpRow),
                             panels.b[reading].from(warpCol));
    aCopy.finish(panels.a[writing]);
    bCopy.finish(panels.b[writing]);
    writing = reading;
    reading = reading + 1 == stages ? 0 : reading + 1;
  }
  // No copy may still be under way when the block gives up its shared memory.
  awaitPanels();
  const Tile corner{tile.split, tile.matrix, tile.row + warpRow, tile.col + warpCol};
  if constexpr (Element::perWord == 32 && countsDifferences) countShared(p, corner, sums);
  constexpr bool ofCodes = Element::perWord >= Int8::perWord;
  if constexpr (ofCodes) {
    if (Measures || (p.toFloat && p.splits == 1)) return writeValues<Measures>(p, corner, sums);
  }
  using Sum = typename Element::Sum;
  writeRows(p, corner, sums, [&](u32) { return [&](Sum sum, u32) { return bitsOf(sum); }; });
}

// Every GPU has the same kernels, but the host launches these only where they do something.
template <u32 Size>
DEVICE void multiplyInt4([[maybe_unused]] const Gemm& p) {
  if constexpr (hasInt4Mma) multiply<Int4, Size>(p);
}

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
  if (p.toFloat) {
    const u32 row = index / p.n, col = row / p.m * p.n + index % p.n;
    p.c[index] = bitsOf(valueOf(exact, termsOfA(p, row), termsOfB(p, col), p.k));
  } else {
    p.c[index] = p.integer ? u32(exact) : bitsOf(rounded);
  }
}
