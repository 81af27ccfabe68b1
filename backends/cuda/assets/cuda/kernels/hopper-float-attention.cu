// The passes of f32 attention on Hopper, for heads of up to 128. A block stays on its
// multiprocessor and takes item after item: one thread loads tiles by TMA, and each of the other
// warpgroups is a team. While one team takes exponentials, another has the tensor cores.
#include "attention-passes.cuh"
#include "warpgroups.cuh"

// The fields that FloatAttention has too mean the same.
struct HopperFloatAttention {
  TensorMap ownMaps[2];  // Boxes of a slab of a tile.
  TensorMap walkedMaps[2];
  TensorMap termMaps[2];  // Of the walked tokens.
  const TokenTerms* ownTerms[2];
  float* results[2];
  float* logSumExp;
  const i32* keyLengths;
  const float* cos;
  const float* sin;
  u32* counter;  // Of the items that blocks have taken after their first.
  Divisor slices;
  Divisor shares;
  Divisor sectionHeads;
  Divisor headItems;
  Divisor kvHeads;
  Divisor group;
  u32 dims[2];
  u32 shareHeads;
  u32 shareRows;
  u32 ownTokens;
  u32 queries;
  u32 keys;
  u32 causal;
  u32 tokenRows;
  float scale;
  u32 items;
  u32 blocks;
};

// A head has `Depth` slabs. The ring of walked tiles has a stage for each side of a tile. With
// `Held`, a team keeps its high parts in registers, which spares shared memory a third of its
// reads.
template <Pass pass, u32 Depth, u32 Teams, u32 OwnStages, u32 Stages, bool Held = false>
struct WarpgroupEngine {
  static constexpr bool ofKeys = pass == Pass::keyGradients;
  static constexpr u32 ownSides = pass == Pass::forward ? 1 : 2, slabs = ofKeys ? 1 : Depth;
  // The side that a step is done with first.
  static constexpr u32 earlySide = pass == Pass::queryGradient;
  struct Tile {
    SwizzledTile<tileTokens> parts[Depth][2];
  };
  struct Shared {
    Tile own[OwnStages][Teams][ownSides], walked[Stages];
    TokenTerms terms[Stages][tileTokens];
    Ring<OwnStages> ownRing;
    Ring<Stages> ring;
    u32 items[OwnStages];
  };

  const HopperFloatAttention& p;
  Shared& memory;
  u32 team;
  RingPlace<OwnStages> ownPlace = {};
  RingPlace<Stages> next = {}, places[2] = {};
  bool isLastStep = false;
  Chunk held[ownSides][4 * Depth] = {};

  static DEVICE void loadTile(Tile& tile, const TensorMap& map, u32 head, u32 token,
                              Barrier& done) {
#pragma unroll
    for (u32 i = 0; i < 2 * Depth; i++) {
      loadBox(&tile.parts[i / 2][i % 2], map, i / 2 * slabChannels, token, 2 * head + i % 2, done);
    }
  }

  DEVICE u32 walkedHeads() const { return ofKeys ? p.shareHeads : 1; }

  DEVICE void produce() {
    for (u32 item = blockIndex();; item = p.blocks + countAtomically(p.counter, 1)) {
      Barrier& owned = memory.ownRing.filled[ownPlace.stage];
      awaitPhase(memory.ownRing.emptied[ownPlace.stage], ownPlace.parity ^ 1);
      memory.items[ownPlace.stage] = item;
      if (item >= p.items) return arrive(owned);
      arriveExpecting(owned, sizeof memory.own[0]);
      Task task;
#pragma unroll
      for (u32 i = Teams; i-- > 0;) {
        task = taskOf<pass>(p, item, Teams, i);
#pragma unroll
        for (u32 side = 0; side < ownSides; side++) {
          loadTile(memory.own[ownPlace.stage][i][side], p.ownMaps[side], task.head, task.firstToken,
                   owned);
        }
      }
      ownPlace.advance();
#pragma unroll 1
      for (u32 head = task.firstHead; head < task.firstHead + walkedHeads(); head++) {
#pragma unroll 1
        for (u32 tile = task.firstTile; tile < task.endTile; tile++) {
#pragma unroll
          for (u32 i = 0; i < 2; i++, next.advance()) {
            const u32 side = i ^ earlySide, token = tile * tileTokens;
            Barrier& filled = memory.ring.claim(next, sizeof(Tile) + sizeof memory.terms[0]);
            loadTile(memory.walked[next.stage], p.walkedMaps[side], head, token, filled);
            loadBox(memory.terms[next.stage], p.termMaps[side], 2 * token, 0, head, filled);
          }
        }
      }
    }
  }

  // The small products come first, while the sums have room for their last bits.
  DEVICE void startProduct(u32 side, LaneSums& sums) {
    const Tile &own = memory.own[ownPlace.stage][team][side], &walked = tileOf(side);
    memory.ring.await(places[side]);
    beginProducts();
#pragma unroll
    for (u32 i = 0; i < 12 * Depth; i++) {
      const u32 term = i / (4 * Depth), slab = i / 4 % Depth;
      const bool ownLow = term == ofKeys, walkedLow = term == !ofKeys;
      const u64 right = walked.parts[slab][walkedLow].rowsFrom(0, i % 4);
      if (Held && !ownLow) {
        wgmma(WgmmaF16{}, sums, held[side][i % (4 * Depth)], right, i > 0);
      } else {
        wgmma(WgmmaF16{}, sums, own.parts[slab][ownLow].rowsFrom(0, i % 4), right, i > 0);
      }
    }
    commitProducts();
  }

  DEVICE void startMix(u32 side, u32 slab, const Weights& weights, LaneSums& sums) {
    const auto& parts = tileOf(side).parts[slab % Depth];
    beginProducts();
#pragma unroll
    for (u32 i = 0; i < 12; i++) {
      const Parts& left = weights.fragments[i % 4];
      wgmma<true>(WgmmaF16{}, sums, i < 4 ? left.low : left.high,
                  parts[i / 4 == 1].columnsAt(i % 4), i > 0);
    }
    commitProducts();
  }

  DEVICE void awaitProduct(u32 side, LaneSums& sums) const {
    if (side + 1 == ownSides) return awaitMix(sums);
    awaitProducts<1>();
    pinRegisters(sums);
  }

  DEVICE void awaitMix(LaneSums& sums) const {
    awaitProducts<0>();
    pinRegisters(sums);
  }

  DEVICE const Tile& tileOf(u32 side) const { return memory.walked[places[side].stage]; }
  DEVICE bool hasSlab(u32, u32) const { return true; }

  DEVICE const TokenTerms* terms(u32 side) const {
    if (side == ownSides) memory.ring.await(places[side]);
    return memory.terms[places[side].stage];
  }

  DEVICE void release(u32 side) {
    syncWarp();
    memory.ring.release(places[side].stage);
    if (side == earlySide && isLastStep) memory.ownRing.release(ownPlace.stage);
  }

  DEVICE void beginStep() {
#pragma unroll
    for (u32 i = 0; i < 2; i++, next.advance()) places[i ^ earlySide] = next;
  }

  // Lets tiles go by that only other teams meet.
  DEVICE void skip(u32 tiles) {
#pragma unroll 1
    for (u32 i = 0; i < 2 * tiles; i++, next.advance()) {
      memory.ring.await(next);
      syncWarp();
      memory.ring.release(next.stage);
    }
  }

  DEVICE void consume() {
    for (;; ownPlace.advance()) {
      memory.ownRing.await(ownPlace);
      const u32 item = shuffle(memory.items[ownPlace.stage], 0);
      if (item >= p.items) return;
      const Task task = taskOf<pass>(p, item, Teams, team), all = taskOf<pass>(p, item, Teams, 0);
      TileWalker<pass, slabs, HopperFloatAttention> walker(p, task);
      const u32 tiles = countBelow(task.endTile, task.firstTile, ~0u);
      const u32 skipped = countBelow(all.endTile, all.firstTile, ~0u) - tiles;
      if constexpr (Held) {
#pragma unroll
        for (u32 i = 0; i < ownSides * 4 * Depth; i++) {
          auto& high = memory.own[ownPlace.stage][team][i / (4 * Depth)].parts[i / 4 % Depth][0];
          held[i / (4 * Depth)][i % (4 * Depth)] = loadMatrices(
              high.chunk(warpIndex() % 4 * 16 + laneIndex() % 16, i % 4 * 2 + laneIndex() / 16));
        }
      }
      if (tiles == 0) memory.ownRing.release(ownPlace.stage);
#pragma unroll 1
      for (u32 heads = walkedHeads(); heads > 0; heads--) {
        if (ofKeys) skip(skipped);
#pragma unroll 1
        for (u32 tile = task.firstTile; tile < task.endTile; tile++) {
          isLastStep = heads == 1 && tile + 1 == task.endTile;
          beginStep();
          walker.step(*this, tile);
        }
        if (!ofKeys) skip(skipped);
      }
      walker.write();
    }
  }

  static DEVICE void run(const HopperFloatAttention& p) {
    WarpgroupEngine self{p, largeShared<Shared>(), warpgroupIndex()};
    if (threadIndex() == 0) {
      self.memory.ownRing.init(4 * Teams);
      self.memory.ring.init(4 * Teams);
      fenceForAsync();
    }
    syncBlock();
    if (self.team == Teams) {
      shrinkRegisters<Teams == 2 ? 40 : 32>();
      if (threadIndex() % warpgroupThreads == 0) self.produce();
    } else {
      growRegisters<Teams == 2 ? 232 : 160>();
      self.consume();
    }
  }
};

LARGE_KERNEL(wgmmaFloatAttentionNarrow, HopperFloatAttention, 512, 1, 227) {
  WarpgroupEngine<Pass::forward, 1, 3, 2, 7, true>::run(p);
}
LARGE_KERNEL(wgmmaFloatAttentionWide, HopperFloatAttention, 384, 1, 227) {
  WarpgroupEngine<Pass::forward, 2, 2, 1, 4, true>::run(p);
}
LARGE_KERNEL(wgmmaQueryGradientNarrow, HopperFloatAttention, 384, 1, 227) {
  WarpgroupEngine<Pass::queryGradient, 1, 2, 2, 5, true>::run(p);
}
LARGE_KERNEL(wgmmaQueryGradientWide, HopperFloatAttention, 384, 1, 227) {
  WarpgroupEngine<Pass::queryGradient, 2, 2, 1, 3>::run(p);
}
LARGE_KERNEL(wgmmaKeyGradientsNarrow, HopperFloatAttention, 384, 1, 227) {
  WarpgroupEngine<Pass::keyGradients, 1, 2, 1, 8>::run(p);
}
LARGE_KERNEL(wgmmaKeyGradientsWide, HopperFloatAttention, 384, 1, 227) {
  WarpgroupEngine<Pass::keyGradients, 2, 2, 1, 3>::run(p);
}
