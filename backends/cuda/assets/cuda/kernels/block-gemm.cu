// The block-gemm op on codes of a byte each. A block of threads computes 128 x 128 results. After
// each run of codes that share their scales, the integer sums are scaled and added in f32.
#include "store-tile.cuh"
#include "tile-order.cuh"

constexpr u32 tileSize = 128, threads = 256, panelDepth = 64;

// The f32 terms of a side are [batch, tiles, panels, planes, runs of a panel, rows of a tile]. The
// first plane has the scales. Each later one is multiplied by that of the other side, and added.
struct BlockTerms {
  const Chunk* codes;
  const float* scales;
  const float* offsets;
  float* terms;
  u32 rows;
  u32 k;
  u32 run;
  u32 planes;
  u32 offsetPlane;  // Of this side's offsets,
  u32 sumPlane;     // and of the sums that meet those of the other side. 0 for none.
  u32 sumsOffsets;  // Whether those sums include the offsets, as one side's must.
  Divisor block;
  Divisor runs;
  Divisor tiles;
};

KERNEL(blockTerms, BlockTerms, 128) {
  u32 matrix = blockIndex();
  const u32 run = takeCoordinate(matrix, p.runs), tile = matrix;
  const u32 row = takeCoordinate(matrix, p.tiles) * tileSize + threadIndex();
  float scale = 0, offset = 0;
  i32 sum = 0;
  if (row < p.rows && run * p.run < p.k) {
    const u32 at = (matrix * p.rows + row) * p.k + run * p.run, block = p.block.quotientOf(at);
    scale = p.scales[block];
    if (p.offsets) offset = p.offsets[block];
    for (u32 i = 0; p.sumPlane && i < p.run / 16; i++) {
      const auto chunk = load<Chunk>(p.codes + at / 16 + i);
#pragma unroll
      for (u32 word = 0; word < 4; word++) sum = dp4a(chunk.at[word], 0x01010101, sum);
    }
  }
  const u32 panelRuns = panelDepth / p.run, plane = panelRuns * tileSize;
  const u64 panel = (u64(tile) * p.runs.value + run) / panelRuns;
  float* terms = p.terms + panel * p.planes * plane + run % panelRuns * tileSize + threadIndex();
  terms[0] = scale;
  if (p.offsetPlane) terms[p.offsetPlane * plane] = offset;
  if (p.sumPlane) terms[p.sumPlane * plane] = fmaf(scale, sum, p.sumsOffsets ? offset * p.run : 0);
}

struct BlockGemm {
  const Chunk* a;
  const Chunk* b;
  const Chunk* aTerms;
  const Chunk* bTerms;
  float* c;
  u32 batch;
  u32 m;
  u32 n;
  u32 chunks;
  u32 planes;
};

// One side's part of a stage.
template <u32 Runs>
struct Slice {
  Panel<tileSize> codes;
  alignas(16) float terms[3][Runs][tileSize];
};

template <u32 Runs>
struct SliceCopy {
  PanelCopy<tileSize, threads> codes;
  Chunk held;

  DEVICE void start(Slice<Runs>& slice, PackedRows rows, const Chunk* terms, u32 count, u32 panel) {
    codes.start(slice.codes, rows, panel);
    if (threadIndex() >= count) return;
    terms += panel * count + threadIndex();
#if __CUDA_ARCH__ >= 800
    copyAsync(reinterpret_cast<Chunk*>(slice.terms) + threadIndex(), terms, true);
#else
    held = load<Chunk>(terms);
#endif
  }

  DEVICE void finish(Slice<Runs>& slice, [[maybe_unused]] u32 count) const {
    codes.finish(slice.codes);
#if __CUDA_ARCH__ < 800
    if (threadIndex() < count) store(reinterpret_cast<Chunk*>(slice.terms) + threadIndex(), held);
#endif
  }
};

// A warp's 64 x 32 sums.
template <u32 Runs>
struct BlockSums {
  static constexpr u32 steps = 2 / Runs;  // Of 32 codes, in a run.
  // Integer sums start as the bits of this float, whose last place is 1: a subtraction converts
  // them.
  static constexpr float origin = 12582912;
  float sums[4][4][4];
  u32 row, col;
  u32 height;  // The rows that exist.

  DEVICE void termsOfCols(const float* terms, Vector<float, 2> (&cols)[4]) const {
#pragma unroll
    for (u32 j = 0; j < 4; j++)
      cols[j] = load<Vector<float, 2>>(terms + col + 8 * j + 2 * quadLane());
  }

  DEVICE void addRun(const Slice<Runs>& a, const Slice<Runs>& b, u32 run) {
    Vector<float, 2> colScales[4];
    termsOfCols(b.terms[0][run], colScales);
#if __CUDA_ARCH__ >= 750
    const u32 lane = laneIndex();
    Chunk right[steps][2];
#pragma unroll
    for (u32 i = 0; i < 2 * steps; i++) {
      const u32 slot = panelSlot(lane % 8 + lane / 16 * 8, 2 * (run + i / 2) + lane / 8 % 2);
      right[i / 2][i % 2] = loadMatrices(b.codes.from(col + i % 2 * 16) + slot);
    }
#endif
#pragma unroll
    for (u32 i = 0; i < 4; i++) {
      // The branch also keeps the compiler from running so far ahead that registers spill.
      if (i > 0 && 16 * i >= height) return;
      i32 dots[1][4][4];
#pragma unroll
      for (u32 j = 0; j < 16; j++) dots[0][j / 4][j % 4] = bitsOf(origin);
      const Chunk* rows = a.codes.from(row + 16 * i);
#if __CUDA_ARCH__ >= 750
#pragma unroll
      for (u32 step = 0; step < steps; step++) {
        const Chunk left = loadMatrices(rows + panelSlot(lane % 16, 2 * (run + step) + lane / 16));
#pragma unroll
        for (u32 j = 0; j < 4; j++) {
          const u32* pair = right[step][j / 2].at + j % 2 * 2;
          mma(Int8{}, dots[0][j], left, pair[0], pair[1]);
        }
      }
#else
#pragma unroll 1
      for (u32 chunk = 2 * run; chunk < 2 * (run + steps); chunk++) {
        const Chunk* own = rows + panelSlot(quadIndex(), chunk);
        const Chunk left[2] = {load<Chunk>(own), load<Chunk>(own + 8 * panelChunks)};
        addOnLanes<Int8>(dots, left, b.codes.from(col), chunk);
      }
#endif
      const float* rowScales = a.terms[0][run] + row + 16 * i + quadIndex();
#pragma unroll
      for (u32 j = 0; j < 16; j++) {
        const float dot = floatOf(dots[0][j / 4][j % 4]) - origin;
        float& sum = sums[i][j / 4][j % 4];
        sum = fmaf(dot * colScales[j / 4].at[j % 2], rowScales[j % 4 / 2 * 8], sum);
      }
    }
  }

  DEVICE void addOuterProduct(const float* ofRows, const float* ofCols) {
    Vector<float, 2> cols[4];
    termsOfCols(ofCols, cols);
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      const float term = ofRows[row + 8 * i + quadIndex()];
#pragma unroll
      for (u32 j = 0; j < 8; j++) {
        float& sum = sums[i / 2][j / 2][i % 2 * 2 + j % 2];
        sum = fmaf(term, cols[j / 2].at[j % 2], sum);
      }
    }
  }
};

// A panel has `Runs` runs.
template <u32 Runs>
DEVICE void multiplyBlocks(const BlockGemm& p) {
  struct Stages {
    Slice<Runs> a[2], b[2];
  };
  Stages& stages = shared<Stages>();
  const Tile tile = tileAt<tileSize, tileSize, 8>(p, blockIndex());
  const PackedRows a{p.a + (tile.matrix * p.m + tile.row) * p.chunks, p.m - tile.row, p.chunks};
  const PackedRows b{p.b + (tile.matrix * p.n + tile.col) * p.chunks, p.n - tile.col, p.chunks};
  const u32 panels = divideUp(p.chunks, panelChunks), termChunks = p.planes * Runs * tileSize / 4;
  const auto termsOf = [&](const Chunk* terms, u32 rows, u32 row) {
    return terms +
           u64(tile.matrix * divideUp(rows, tileSize) + row / tileSize) * panels * termChunks;
  };
  const Chunk *aTerms = termsOf(p.aTerms, p.m, tile.row),
              *bTerms = termsOf(p.bTerms, p.n, tile.col);
  BlockSums<Runs> own;
  const u32 warp = shuffle(warpIndex(), 0);
  own.row = warp % 2 * 64;
  own.col = warp / 2 * 32;
  own.height = countBelow(a.rows, own.row, 64);
#pragma unroll
  for (u32 i = 0; i < 64; i++) own.sums[i / 16][i / 4 % 4][i % 4] = 0;

  // Each turn fetches one panel, and multiplies the one before.
#pragma unroll 1
  for (u32 panel = 0; panel <= panels; panel++) {
    const u32 writing = panel % 2, reading = 1 - writing;
    SliceCopy<Runs> aCopy, bCopy;
    awaitPanels();
    if (panel < panels) {
      aCopy.start(stages.a[writing], a, aTerms, termChunks, panel);
      bCopy.start(stages.b[writing], b, bTerms, termChunks, panel);
      commitPanels();
    }
    if (panel > 0) {
#pragma unroll 1
      for (u32 run = 0; run < Runs; run++) own.addRun(stages.a[reading], stages.b[reading], run);
#pragma unroll 1
      for (u32 i = Runs; i < p.planes * Runs; i++) {
        own.addOuterProduct(stages.a[reading].terms[i / Runs][i % Runs],
                            stages.b[reading].terms[i / Runs][i % Runs]);
      }
    }
    if (panel < panels) {
      aCopy.finish(stages.a[writing], termChunks);
      bCopy.finish(stages.b[writing], termChunks);
    }
  }
  storeTile(p, tile.matrix, tile.row + own.row, tile.col + own.col, own.sums);
}

constexpr u32 residentBlocks = hasAsyncCopy ? 2 : 1;

KERNEL(blockGemm32, BlockGemm, 256, residentBlocks) { multiplyBlocks<2>(p); }
KERNEL(blockGemm64, BlockGemm, 256, residentBlocks) { multiplyBlocks<1>(p); }
