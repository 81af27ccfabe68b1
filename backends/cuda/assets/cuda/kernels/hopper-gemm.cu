// The gemm op on Hopper. A block stays on its multiprocessor and takes tile after tile: one thread
// loads stages by TMA, and two warpgroups multiply them and store the results by TMA.
#include "row-terms.cuh"
#include "tile-order.cuh"
#include "warpgroups.cuh"

// The fields that Gemm has too mean the same.
struct HopperGemm {
  TensorMap aMap;  // Boxes of 128 bytes by a tile's rows,
  TensorMap bMap;  // and by its columns.
  TensorMap cMap;  // Boxes of 32 x 16 words of `c`, if its rows are whole chunks.
  u32* c;          // [splits, batch, m, n]
  const float* aScales;
  const float* aOffsets;
  const i32* aSums;
  const float* bScales;
  const float* bOffsets;
  const i32* bSums;
  u32* largest;
  u32 aPerRow;
  u32 bPerRow;
  u32 batch;
  u32 m;
  u32 n;
  u32 k;
  u32 tiles;  // Of all splits.
  u32 blocks;
  u32 steps;  // Of 128 bytes, in the whole depth
  u32 splitSteps;
  u32 toFloat;
};

// A warp's way out for 16 rows of results, 32 columns at a time.
struct ResultWriter {
  using Box = SwizzledTile<16>;
  const HopperGemm& p;
  Box (&boxes)[2];

  // `wordOf(i)` is the lane's i-th result in these columns. Boxes must take turns.
  template <class Word>
  DEVICE void write(u32 turn, u32 matrix, u32 row, u32 col, Word wordOf) {
    const u32 lane = laneIndex();
    Box& box = boxes[turn % 2];
    if (lane == 0) awaitStoredBoxes<1>();
    syncWarp();
#pragma unroll
    for (u32 i = 0; i < 16; i += 2) {
      Chunk* chunk = box.chunk(lane / 4 + i % 4 * 4, i / 4 * 2 + lane % 4 / 2);
      store(chunk->at + lane % 2 * 2, Vector<u32, 2>{{wordOf(i), wordOf(i + 1)}});
    }
    fenceForAsync();
    syncWarp();
    if (p.n % 4 == 0) {
      if (lane == 0) storeBox(p.cMap, col, row, matrix, &box);
    } else if (col + lane < p.n) {
      u32* out = p.c + (u64(matrix) * p.m + row) * p.n + col + lane;
#pragma unroll 1
      for (u32 i = 0; i < countBelow(p.m, row, 16); i++, out += p.n) {
        *out = box.chunk(i, lane / 4)->at[lane % 4];
      }
    }
  }
};

// A warpgroup holds `Strips` of 64 x Cols sums. With one team, both warpgroups share each tile.
// With two, each has tiles of its own, and stores one while the other multiplies.
template <class Kind, u32 Teams, u32 Strips, u32 Cols, u32 Stages>
struct TileMultiplier {
  using Sum = typename Kind::Sum;
  using Place = RingPlace<Stages>;
  static constexpr u32 rows = 64 * Strips * 2 / Teams, teamWarps = 8 / Teams;
  static constexpr bool ofCodes = Sum(1) / 2 == 0;
  struct Stage {
    SwizzledTile<rows> a;
    SwizzledTile<Cols> b;
  };
  struct Shared {
    Stage stages[Stages];
    ResultWriter::Box boxes[8][2];
    Ring<Stages> ring;
    Barrier turns[2];
  };
  // Each lane has those of its own two rows in each strip, and of one column in 32.
  struct Terms {
    RowTerms ofRows[Strips][2], ofCols[Cols / 32];
  };

  const HopperGemm& p;
  Shared& memory;

  DEVICE Tile tileOf(u32 index) const { return tileAt<rows, Cols, 2048 / rows>(p, index); }

  DEVICE u32 stepsOf(u32 split) const {
    return lesser(p.splitSteps, p.steps - split * p.splitSteps);
  }

  DEVICE void produce() {
    Place place;
    for (u32 index = blockIndex(); index < p.tiles; index += p.blocks) {
      const Tile tile = tileOf(index);
      const u32 first = tile.split * p.splitSteps, end = first + stepsOf(tile.split);
#pragma unroll 1
      for (u32 step = first; step < end; step++, place.advance()) {
        Barrier& filled = memory.ring.claim(place, sizeof(Stage));
        Stage& stage = memory.stages[place.stage];
        loadBox(&stage.a, p.aMap, 128 * step, tile.row, tile.matrix, filled);
        loadBox(&stage.b, p.bMap, 128 * step, tile.col, tile.matrix, filled);
      }
    }
  }

  // A stage is released one step late, so that the tensor cores always have work queued.
  DEVICE void multiply(Sum (&sums)[Strips][Cols / 2], u32 firstRow, u32 steps, Place& place,
                       Barrier& otherTurn) {
    u32 previous = 0;
#pragma unroll 1
    for (u32 step = 0; step < steps; step++, place.advance()) {
      const Stage& stage = memory.stages[place.stage];
      memory.ring.await(place);
      beginProducts();
#pragma unroll
      for (u32 i = 0; i < 4 * Strips; i++) {
        const u32 strip = i % Strips, depth = i / Strips;
        wgmma(Kind{}, sums[strip], stage.a.rowsFrom(firstRow + 64 * strip, depth),
              stage.b.rowsFrom(0, depth), step + depth > 0);
      }
      commitProducts();
      awaitProducts<1>();
      if (step > 0) memory.ring.release(previous);
      previous = place.stage;
    }
    if (Teams == 2 && laneIndex() == 0) arrive(otherTurn);
    awaitProducts<0>();
    memory.ring.release(previous);
#pragma unroll
    for (u32 strip = 0; strip < Strips; strip++) pinRegisters(sums[strip]);
  }

  // In these two, `corner` is the warp's own.
  DEVICE Terms fetchTerms(Tile corner) const {
    Terms terms;
#pragma unroll
    for (u32 i = 0; i < 2 * Strips; i++) {
      const u32 row = lesser(corner.row + i / 2 * 64 + i % 2 * 8 + laneIndex() / 4, p.m - 1);
      terms.ofRows[i / 2][i % 2] = termsOfA(p, corner.matrix * p.m + row);
    }
#pragma unroll
    for (u32 i = 0; i < Cols / 32; i++) {
      const u32 col = lesser(corner.col + 32 * i + laneIndex(), p.n - 1);
      terms.ofCols[i] = termsOfB(p, corner.matrix * p.n + col);
    }
    return terms;
  }

  DEVICE void write(Tile corner, const Sum (&sums)[Strips][Cols / 2], const Terms& terms) {
    ResultWriter writer{p, memory.boxes[warpIndex() % 8]};
    const u32 matrix = corner.split * p.batch + corner.matrix;
    u32 largest = 0;
#pragma unroll
    for (u32 box = 0; box < Strips * Cols / 32; box++) {
      const u32 strip = box % Strips, part = box / Strips;
      u32 words[16];
#pragma unroll
      for (u32 i = 0; i < 16; i++) words[i] = bitsOf(sums[strip][16 * part + i]);
      const auto scale = [&](auto termsOfLane) {
#pragma unroll
        for (u32 i = 0; i < 8; i++) {
          const RowTerms col = termsOfLane(i / 2 * 8 + laneIndex() % 4 * 2 + i % 2);
#pragma unroll
          for (u32 half = 0; half < 2; half++) {
            u32& word = words[i / 2 * 4 + 2 * half + i % 2];
            word = bitsOf(valueOf(i32(word), terms.ofRows[strip][half], col, p.k));
          }
        }
      };
      if (ofCodes && p.toFloat) {
        const RowTerms& own = terms.ofCols[part];
        if (p.aOffsets || p.bOffsets) {
          scale([&](u32 lane) { return own.inLane(lane); });
        } else {
          scale([&](u32 lane) { return RowTerms{shuffle(own.scale, lane), 0, 0}; });
        }
        // Sums outside the matrix are zeros.
#pragma unroll
        for (u32 i = 0; i < 16; i++) largest = greater(largest, words[i] & 0x7fffffff);
      }
      writer.write(box, matrix, corner.row + 64 * strip, corner.col + 32 * part,
                   [&](u32 i) { return words[i]; });
    }
    if (ofCodes && p.largest) {
      largest = teamMax(largest, warpLanes);
      if (laneIndex() == 0) raiseAtomically(p.largest, largest);
    }
  }

  DEVICE void consume(u32 warpgroup) {
    const u32 team = warpgroup % Teams, firstRow = warpgroup / Teams * 64 * Strips;
    Place place;
    for (u32 index = blockIndex(), turn = 0; index < p.tiles; index += p.blocks, turn++) {
      Tile corner = tileOf(index);
      if (turn % Teams != team) {
        place.skip(stepsOf(corner.split));
        continue;
      }
      corner.row += firstRow + warpIndex() % 4 * 16;
      // Fetched first, so that they arrive during the products.
      const Terms terms = ofCodes ? fetchTerms(corner) : Terms{};
      if (Teams == 2 && turn > 0) awaitPhase(memory.turns[team], (turn - 1) / 2 % 2);
      Sum sums[Strips][Cols / 2];
      multiply(sums, firstRow, stepsOf(corner.split), place, memory.turns[1 - team]);
      write(corner, sums, terms);
    }
    if (laneIndex() == 0) awaitStoredBoxes<0>();
  }

  static DEVICE void run(const HopperGemm& p) {
    TileMultiplier self{p, largeShared<Shared>()};
    if (threadIndex() == 0) {
      self.memory.ring.init(teamWarps);
      for (Barrier& turn : self.memory.turns) initBarrier(turn, teamWarps);
      fenceForAsync();
    }
    syncBlock();
    const u32 warpgroup = warpgroupIndex();
    if (warpgroup == 2) {
      shrinkRegisters<40>();
      if (threadIndex() % warpgroupThreads == 0) self.produce();
    } else {
      growRegisters<232>();
      self.consume(warpgroup);
    }
  }
};

template <class Kind>
using Wide = TileMultiplier<Kind, 1, 1, 256, 4>;
template <class Kind>
using Square = TileMultiplier<Kind, 2, 2, 128, 6>;
template <class Kind>
using Flat = TileMultiplier<Kind, 2, 1, 128, 8>;

LARGE_KERNEL(wgmmaInt8Wide, HopperGemm, 384, 1, 225) { Wide<WgmmaInt8>::run(p); }
LARGE_KERNEL(wgmmaInt8Square, HopperGemm, 384, 1, 225) { Square<WgmmaInt8>::run(p); }
LARGE_KERNEL(wgmmaInt8Flat, HopperGemm, 384, 1, 225) { Flat<WgmmaInt8>::run(p); }
LARGE_KERNEL(wgmmaInt1Square, HopperGemm, 384, 1, 225) { Square<WgmmaInt1>::run(p); }
LARGE_KERNEL(wgmmaBf16Wide, HopperGemm, 384, 1, 225) { Wide<WgmmaBf16>::run(p); }
LARGE_KERNEL(wgmmaBf16Square, HopperGemm, 384, 1, 225) { Square<WgmmaBf16>::run(p); }
LARGE_KERNEL(wgmmaBf16Flat, HopperGemm, 384, 1, 225) { Flat<WgmmaBf16>::run(p); }
