// The gemm op on Hopper. A block stays on its multiprocessor and takes tile after tile: one thread
// loads stages by TMA, and two warpgroups multiply them and store the results.
#include "hopper-results.cuh"

// The fields that Gemm has too mean the same.
struct HopperGemm {
  TensorMap aMap;  // Boxes of 128 bytes by 64 lines.
  TensorMap bMap;
  TensorMap cMap;  // Boxes of 32 x 16 words of `c`, if its rows are whole chunks.
  u32* c;          // [splits, batch, m, n]
  const float* aScales;
  const float* aOffsets;
  const i32* aSums;
  const float* bScales;
  const float* bOffsets;
  const i32* bSums;
  const float* bias;
  u32* largest;
  u32 aPerRow;
  u32 bPerRow;
  u32 aTransposed;
  u32 bTransposed;
  u32 batch;
  u32 m;
  u32 n;
  u32 k;
  u32 tiles;    // Of all splits.
  u32 workers;  // The blocks, or pairs of them, that take turns at the tiles.
  u32 steps;    // Of 128 bytes, in the whole depth.
  u32 splitSteps;
  u32 toFloat;
};

// A warpgroup holds `Strips` of 64 x Cols sums. With one team, both warpgroups share each tile.
// With two, each has tiles of its own, and stores one while the other multiplies. If `Blocks` is 2,
// a pair of blocks takes a tile of twice the rows, and reads its side of b once.
template <class Kind, u32 Teams, u32 Strips, u32 Cols, u32 Stages, u32 Blocks = 1>
struct TileMultiplier {
  using Sum = typename Kind::Sum;
  using Place = RingPlace<Stages>;
  using Writer = ResultWriter<HopperGemm, Sum, Strips, Cols / 32>;
  using Sums = Sum[Strips][Cols / 2];
  static constexpr u32 rows = 64 * Strips * 2 / Teams, teamWarps = 8 / Teams;
  static constexpr bool transposes = !Writer::ofCodes;
  // Each box is one step of 64 rows of a side.
  struct Stage {
    SwizzledTile<64> a[rows / 64], b[Cols / 64];
  };
  struct Shared {
    Stage stages[Stages];
    ResultBox boxes[8][2];
    Ring<Stages> ring;
    Barrier turns[2];
  };

  const HopperGemm& p;
  Shared& memory;

  DEVICE Tile tileOf(u32 index) const {
    Tile tile = tileAt<Blocks * rows, Cols, 2048 / (Blocks * rows)>(p, index);
    tile.row += blockIndex() % Blocks * rows;
    return tile;
  }

  DEVICE u32 stepsOf(u32 split) const {
    return lesser(p.splitSteps, p.steps - split * p.splitSteps);
  }

  template <u32 Readers, u32 Boxes>
  static DEVICE void loadSide(SwizzledTile<64> (&boxes)[Boxes], const TensorMap& map,
                              bool transposed, u32 matrix, u32 row, u32 step, Barrier& filled) {
#pragma unroll
    for (u32 i = 0; i < Boxes; i++, row += 64) {
      const u32 x = transposed ? 2 * row : 128 * step, y = transposed ? 64 * step : row;
      if (Readers == 1) loadBox(boxes + i, map, x, y, matrix, filled);
      if (Readers == 2) loadBoxForPair(boxes + i, map, x, y, matrix, filled, (i + step) % 2);
    }
  }

  DEVICE void produce() {
    Place place;
    for (u32 index = blockIndex() / Blocks; index < p.tiles; index += p.workers) {
      const auto [split, matrix, row, col] = tileOf(index);
      const u32 first = split * p.splitSteps, end = first + stepsOf(split);
#pragma unroll 1
      for (u32 step = first; step < end; step++, place.advance()) {
        Barrier& filled = memory.ring.claim(place, sizeof(Stage));
        Stage& stage = memory.stages[place.stage];
        loadSide<Blocks>(stage.b, p.bMap, transposes && p.bTransposed, matrix, col, step, filled);
        loadSide<1>(stage.a, p.aMap, transposes && p.aTransposed, matrix, row, step, filled);
      }
    }
    // The other block must have released every stage before this one ends.
    for (u32 i = 0; Blocks == 2 && i < Stages; i++, place.advance()) {
      awaitPhase(memory.ring.emptied[place.stage], place.parity ^ 1);
    }
  }

  DEVICE void release(u32 stage) {
    if (Blocks == 1) memory.ring.release(stage);
    if (Blocks == 2 && laneIndex() < 2) arriveInPair(memory.ring.emptied[stage], laneIndex());
  }

  // A stage is released one step late, so that the tensor cores always have work queued.
  template <bool TransposedA, bool TransposedB>
  DEVICE void multiply(Sums& sums, u32 firstStrip, u32 steps, Place& place, Barrier& otherTurn) {
    u32 previous = 0;
#pragma unroll 1
    for (u32 step = 0; step < steps; step++, place.advance()) {
      const Stage& stage = memory.stages[place.stage];
      memory.ring.await(place);
      beginProducts();
#pragma unroll
      for (u32 i = 0; i < 4 * Strips; i++) {
        const u32 strip = i % Strips, depth = i / Strips;
        const SwizzledTile<64>&a = stage.a[firstStrip + strip], &b = stage.b[0];
        wgmma<TransposedA, TransposedB>(
            Kind{}, sums[strip], TransposedA ? a.columnsAt(depth) : a.rowsFrom(0, depth),
            TransposedB ? b.columnsAt(depth) : b.rowsFrom(0, depth), step + depth > 0);
      }
      commitProducts();
      awaitProducts<1>();
      if (step > 0) release(previous);
      previous = place.stage;
    }
    if (Teams == 2 && laneIndex() == 0) arrive(otherTurn);
    awaitProducts<0>();
    release(previous);
#pragma unroll
    for (u32 strip = 0; strip < Strips; strip++) pinRegisters(sums[strip]);
  }

  template <bool TransposedA, bool TransposedB>
  DEVICE void consume(u32 warpgroup) {
    const u32 team = warpgroup % Teams, firstStrip = warpgroup / Teams * Strips;
    Place place;
    for (u32 index = blockIndex() / Blocks, turn = 0; index < p.tiles; index += p.workers, turn++) {
      Tile corner = tileOf(index);
      if (turn % Teams != team) {
        place.skip(stepsOf(corner.split));
        continue;
      }
      corner.row += 64 * firstStrip + warpIndex() % 4 * 16;
      Writer writer(p, corner);
      if (Teams == 2 && turn > 0) awaitPhase(memory.turns[team], (turn - 1) / 2 % 2);
      Sums sums;
      multiply<TransposedA, TransposedB>(sums, firstStrip, stepsOf(corner.split), place,
                                         memory.turns[1 - team]);
      writer.write(sums, memory.boxes[warpIndex() % 8]);
    }
    if (laneIndex() == 0) awaitStoredBoxes<0>();
  }

  // The layouts are part of the instruction, so each pair of them has a loop of its own.
  DEVICE void consumeAsStored(u32 warpgroup) {
    if constexpr (transposes) {
      if (p.aTransposed && p.bTransposed) return consume<true, true>(warpgroup);
      if (p.aTransposed) return consume<true, false>(warpgroup);
      if (p.bTransposed) return consume<false, true>(warpgroup);
    }
    consume<false, false>(warpgroup);
  }

  static DEVICE void run(const HopperGemm& p) {
    TileMultiplier self{p, largeShared<Shared>()};
    if (threadIndex() == 0) {
      prefetchMap(p.aMap);
      prefetchMap(p.bMap);
      if (p.n % 4 == 0) prefetchMap(p.cMap);
      self.memory.ring.init(Blocks * teamWarps);
      for (Barrier& turn : self.memory.turns) initBarrier(turn, teamWarps);
      fenceForAsync();
    }
    if (Blocks == 1) syncBlock();
    if (Blocks == 2) syncPair();
    const u32 warpgroup = warpgroupIndex();
    if (warpgroup == 2) {
      shrinkRegisters<24>();
      if (threadIndex() % warpgroupThreads == 0) self.produce();
    } else {
      growRegisters<240>();
      self.consumeAsStored(warpgroup);
    }
  }
};

// src/ops/tilings.ts lists these shapes too.
template <class Kind, u32 Blocks>
using Wide = TileMultiplier<Kind, 1, 1, 256, 4, Blocks>;
template <class Kind, u32 Blocks>
using Broad = TileMultiplier<Kind, 1, 1, 192, 4, Blocks>;
template <class Kind, u32 Blocks>
using Tall = TileMultiplier<Kind, 2, 2, 192, 4, Blocks>;
template <class Kind, u32 Blocks>
using Square = TileMultiplier<Kind, 2, 2, 128, 6, Blocks>;
template <class Kind>
using Flat = TileMultiplier<Kind, 2, 1, 128, 8>;

LARGE_KERNEL(wgmmaInt8Wide, HopperGemm, 384, 1, 225) { Wide<WgmmaInt8, 1>::run(p); }
PAIRED_KERNEL(wgmmaInt8WidePair, HopperGemm, 384, 1, 225) { Wide<WgmmaInt8, 2>::run(p); }
LARGE_KERNEL(wgmmaInt8Broad, HopperGemm, 384, 1, 225) { Broad<WgmmaInt8, 1>::run(p); }
PAIRED_KERNEL(wgmmaInt8TallPair, HopperGemm, 384, 1, 225) { Tall<WgmmaInt8, 2>::run(p); }
LARGE_KERNEL(wgmmaInt8Square, HopperGemm, 384, 1, 225) { Square<WgmmaInt8, 1>::run(p); }
PAIRED_KERNEL(wgmmaInt8SquarePair, HopperGemm, 384, 1, 225) { Square<WgmmaInt8, 2>::run(p); }
LARGE_KERNEL(wgmmaInt8Flat, HopperGemm, 384, 1, 225) { Flat<WgmmaInt8>::run(p); }
LARGE_KERNEL(wgmmaInt1Square, HopperGemm, 384, 1, 225) { Square<WgmmaInt1, 1>::run(p); }
LARGE_KERNEL(wgmmaBf16Wide, HopperGemm, 384, 1, 225) { Wide<WgmmaBf16, 1>::run(p); }
PAIRED_KERNEL(wgmmaBf16WidePair, HopperGemm, 384, 1, 225) { Wide<WgmmaBf16, 2>::run(p); }
PAIRED_KERNEL(wgmmaBf16TallPair, HopperGemm, 384, 1, 225) { Tall<WgmmaBf16, 2>::run(p); }
LARGE_KERNEL(wgmmaBf16Square, HopperGemm, 384, 1, 225) { Square<WgmmaBf16, 1>::run(p); }
LARGE_KERNEL(wgmmaBf16Flat, HopperGemm, 384, 1, 225) { Flat<WgmmaBf16>::run(p); }
