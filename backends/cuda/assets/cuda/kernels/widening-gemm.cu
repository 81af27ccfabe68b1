// f32 rows times stored weights, on tensor cores. A block computes 128 x 128 results. On their way
// to shared memory the rows are split into three parts of bf16, whose sum is exact, and the weights
// become bf16. Tensor cores truncate their sums, so those of each 32 products are added in f32.
#include "store-tile.cuh"
#include "stored-weights.cuh"
#include "tile-order.cuh"

struct WideningGemm {
  const float* a;
  const u8* b;
  const float* bScales;  // Either may be null.
  const float* bOffsets;
  float* c;  // [splits, batch, m, n]
  u32 batch;
  u32 m;
  u32 n;
  u32 k;
  u32 bits;
  u32 splitSteps;
  Divisor block;
};

// How b is stored, and so where its scales are applied.
enum class Form {
  rows,     // To the sums of each 32 products.
  columns,  // To a, since a whole stored row has one.
  blocks,   // Transposed too. To the codes, which then take three parts as well.
};

#if __CUDA_ARCH__ >= 800
constexpr u32 tileSize = 128, stepDepth = 32, threads = 256;
using Pair = Vector<float, 2>;

template <Form form>
struct Stage {
  static constexpr u32 bParts = form == Form::blocks ? bf16Parts : 1;
  Panel<tileSize> a[bf16Parts], b[bParts];
  float aSums[tileSize], bScales[tileSize], bOffsets[tileSize];
};

// In a transposed b, a row of 16 chunks for each depth.
DEVICE u32 transposedSlot(u32 depth, u32 chunk) { return depth * 16 + (chunk ^ depth % 8); }

// A thread's two octets of each side, between global and shared memory.
template <Form form>
struct Staging {
  Eight<float> a[2], depthScales;
  Chunk b[2];
  float scales[2], offsets[2];

  DEVICE void fetch(const WideningGemm& p, Tile tile, u32 firstDepth) {
    const u32 depth = firstDepth + threadIndex() % 4 * 8;
    if (form == Form::columns && p.bScales) {
      const float* from = p.bScales + tile.matrix * p.k + lesser(depth, p.k - 8);
      depthScales = load<Eight<float>>(from);
    }
#pragma unroll
    for (u32 i = 0; i < 2; i++) {
      const u32 octet = i * threads + threadIndex();
      const u32 row = tile.matrix * p.m + lesser(tile.row + octet / 4, p.m - 1);
      a[i] = depth < p.k ? load<Eight<float>>(p.a + row * p.k + depth) : Eight<float>{};
      const u32 line = firstDepth + octet / 16;
      const u32 at =
          form == Form::rows
              ? (tile.matrix * p.n + lesser(tile.col + octet / 4, p.n - 1)) * p.k + depth
              : (tile.matrix * p.k + line) * p.n + lesser(tile.col + octet % 16 * 8, p.n - 8);
      b[i] = {};
      scales[i] = form == Form::rows;
      offsets[i] = 0;
      if ((form == Form::rows ? depth : line) >= p.k) continue;
      const u8* from = p.b + at / 8 * p.bits;
      if (form != Form::blocks && p.bits == 16) {
        b[i] = load<Chunk>(from);
        continue;
      }
      if (p.bits == 8) {
        const auto words = load<Vector<u32, 2>>(from);
        b[i].at[0] = words.at[0];
        b[i].at[1] = words.at[1];
      } else {
        b[i].at[0] = load<u32>(from);
      }
      if (form == Form::columns) continue;
      const u32 block = p.block.quotientOf(at);
      scales[i] = p.bScales[block];
      if (p.bOffsets) offsets[i] = p.bOffsets[block];
    }
  }

  static DEVICE void putParts(Panel<tileSize>* panels, u32 slot, const Eight<float>& values) {
    Chunk parts[bf16Parts];
    splitIntoBf16(values, parts);
#pragma unroll
    for (u32 part = 0; part < bf16Parts; part++) store(panels[part].slots + slot, parts[part]);
  }

  DEVICE void put(const WideningGemm& p, Stage<form>& stage) {
#pragma unroll
    for (u32 i = 0; i < 2; i++) {
      const u32 octet = i * threads + threadIndex(), row = octet / 4;
      const u32 aSlot = panelSlot(row, octet % 4);
      if (form == Form::columns && p.bScales)
        a[i] =
            eightOf<float>([&](u32 j) { return multiplyUnfused(a[i].at[j], depthScales.at[j]); });
      putParts(stage.a, aSlot, a[i]);

      const u32 bSlot = form == Form::rows ? aSlot : transposedSlot(octet / 16, octet % 16);
      if (form != Form::blocks && p.bits == 16) {
        store(stage.b[0].slots + bSlot, b[i]);
      } else {
        const Eight<float> codes = p.bits == 8 ? valuesAt<8>(b[i].at) : valuesAt<4>(b[i].at);
        if constexpr (form == Form::blocks) {
          const auto valueOf = [&](u32 j) { return fmaf(codes.at[j], scales[i], offsets[i]); };
          putParts(stage.b, bSlot, eightOf<float>(valueOf));
        } else {
          store(stage.b[0].slots + bSlot, upperHalves(codes));
        }
      }
      if (form == Form::rows && octet % 4 == 0) stage.bScales[row] = scales[i];
      if (form != Form::rows || !p.bOffsets) continue;
      float sum = 0;
#pragma unroll
      for (u32 j = 0; j < 8; j++) sum += a[i].at[j];
      sum = teamSum(sum, 4);
      if (octet % 4 > 0) continue;
      stage.aSums[row] = sum;
      stage.bOffsets[row] = offsets[i];
    }
  }
};

// Adds a stage to a warp's 32 x 64 sums, of which `cols` columns exist.
template <Form form>
DEVICE void addStage(float (&sums)[2][8][4], const Stage<form>& stage, u32 row, u32 col, u32 cols) {
  constexpr u32 bParts = Stage<form>::bParts;
  const u32 lane = laneIndex();
  Chunk left[bf16Parts][2][2];
#pragma unroll
  for (u32 i = 0; i < 4 * bf16Parts; i++) {
    const u32 slot = panelSlot(lane % 16, i % 2 * 2 + lane / 16);
    left[i / 4][i / 2 % 2][i % 2] = loadMatrices(stage.a[i / 4].from(row + i / 2 % 2 * 16) + slot);
  }
#pragma unroll
  for (u32 first = 0; first < 8; first += 2) {
    // The branch also keeps the compiler from running so far ahead that registers spill.
    if (first > 0 && cols <= 8 * first) return;
    Chunk right[bParts][2];
#pragma unroll
    for (u32 i = 0; i < 2 * bParts; i++) {
      const Panel<tileSize>& panel = stage.b[i / 2];
      const u32 at = col + 8 * (first + i % 2);
      right[i / 2][i % 2] =
          form == Form::rows ? loadMatrices(panel.from(at) + panelSlot(lane % 8, lane / 8))
                             : loadMatricesTransposed(panel.slots + transposedSlot(lane, at / 8));
    }
    // The smallest products first. Those of still later parts lie below the last place of f32.
    float dots[2][2][4] = {};
#pragma unroll
    for (u32 pairing = 0; pairing < bf16Parts * bParts; pairing++) {
      const u32 order = bf16Parts - 1 - pairing / bParts, bPart = pairing % bParts;
      if (bPart > order) continue;
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        const u32* words = right[bPart][i % 2].at + i / 4 * 2;
        mma(BFloat16{}, dots[i / 2 % 2][i % 2], left[order - bPart][i / 2 % 2][i / 4], words[0],
            words[1]);
      }
    }
#pragma unroll
    for (u32 j = 0; j < 2; j++) {
      const float* at = stage.bScales + col + 8 * (first + j) + 2 * quadLane();
      const Pair scales = form == Form::rows ? load<Pair>(at) : Pair{{1, 1}};
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        float& sum = sums[i / 4][first + j][i % 4];
        sum = fmaf(dots[i / 4][j][i % 4], scales.at[i % 2], sum);
      }
    }
  }
}

template <Form form>
DEVICE void addOffsets(float (&sums)[2][8][4], const Stage<form>& stage, u32 row, u32 col) {
#pragma unroll
  for (u32 j = 0; j < 8; j++) {
    const auto offsets = load<Pair>(stage.bOffsets + col + 8 * j + 2 * quadLane());
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      float& sum = sums[i / 4][j][i % 4];
      sum = fmaf(stage.aSums[row + i / 2 * 8 + quadIndex()], offsets.at[i % 2], sum);
    }
  }
}

template <Form form>
DEVICE void multiplyWidening(const WideningGemm& p) {
  struct Stages {
    Stage<form> at[2];
  };
  Stages& stages = largeShared<Stages>();
  const Tile tile = tileAt<tileSize, tileSize, 8>(p, blockIndex());
  const u32 warp = shuffle(warpIndex(), 0), row = warp % 4 * 32, col = warp / 4 * 64;
  const u32 firstStep = tile.split * p.splitSteps;
  const u32 steps = lesser(p.splitSteps, divideUp(p.k, stepDepth) - firstStep);
  float sums[2][8][4];
#pragma unroll
  for (u32 i = 0; i < 64; i++) sums[i / 32][i / 4 % 8][i % 4] = 0;
  Staging<form> staging = {};
  staging.fetch(p, tile, firstStep * stepDepth);
  // Each turn stages one step, and multiplies the one before. Half of the warps take these in
  // either order, so that the tensor cores never wait for conversions.
#pragma unroll 1
  for (u32 step = 0; step <= steps; step++) {
#pragma unroll 1
    for (u32 half = 0; half < 2; half++) {
      if (half == warp / 4) {
        if (step == 0) continue;
        addStage(sums, stages.at[1 - step % 2], row, col, countBelow(p.n, tile.col + col, 64));
        if (form == Form::rows && p.bOffsets) addOffsets(sums, stages.at[1 - step % 2], row, col);
      } else if (step < steps) {
        staging.put(p, stages.at[step % 2]);
        staging.fetch(p, tile, (firstStep + step + 1) * stepDepth);
      }
    }
    syncBlock();
  }
  storeTile(p, tile.split * p.batch + tile.matrix, tile.row + row, tile.col + col, sums);
}
#else
// Every GPU has the same kernels, but the host launches these only where they do something.
template <Form>
DEVICE void multiplyWidening(const WideningGemm&) {}
#endif

LARGE_KERNEL(wideningRows, WideningGemm, 256, 1, 67) { multiplyWidening<Form::rows>(p); }
LARGE_KERNEL(wideningColumns, WideningGemm, 256, 1, 67) { multiplyWidening<Form::columns>(p); }
LARGE_KERNEL(wideningBlocks, WideningGemm, 256, 1, 99) { multiplyWidening<Form::blocks>(p); }

struct WideningJoin {
  const float* partials;
  float* c;
  u32 splits;
  u32 length;
};

KERNEL(wideningJoin, WideningJoin, 256) {
  const u32 index = globalIndex();
  if (index >= p.length) return;
  float sum = 0;
  for (u32 split = 0; split < p.splits; split++) sum += p.partials[split * p.length + index];
  p.c[index] = sum;
}
