// The passes of f32 attention on any GPU, for heads of any size. A block is one team, and takes one
// item. Slabs take turns in shared memory. The first of each product arrives during earlier work.
#include "attention-passes.cuh"
#include "warp-product.cuh"

struct FloatAttention {
  const Chunk* own[2];
  const Chunk* walked[2];
  const TokenTerms* ownTerms[2];
  const TokenTerms* walkedTerms[2];
  float* results[2];
  float* logSumExp;       // May be null,
  const i32* keyLengths;  // as may this,
  const float* cos;       // and the rotation to undo in result 0.
  const float* sin;
  Divisor slices;  // Of the channels of the results.
  Divisor shares;  // Of the query heads that have the same keys. Each has results of its own.
  Divisor sectionHeads;
  Divisor headItems;
  Divisor kvHeads;
  Divisor group;  // Query heads for each K/V head.
  u32 dims[2];
  u32 shareHeads;
  u32 shareRows;
  u32 ownTokens;  // That a head has room for.
  u32 walkedTokens;
  u32 queries;
  u32 keys;
  u32 causal;
  u32 tokenRows;  // From a token's row of the results to the next one's: 1, or all heads.
  float scale;
};

constexpr u32 partChunks = tileTokens * 8;

// The parts of 64 channels of 64 tokens.
struct Slab {
  Chunk slots[2 * partChunks];

  // Any one chunk of 8 neighbouring rows covers all 32 banks.
  DEVICE Chunk* chunk(u32 part, u32 row, u32 index) {
    return slots + part * partChunks + row * 8 + (index ^ row % 8);
  }
};

// The shuffle keeps the compiler from holding what follows from it in registers for the whole walk.
DEVICE u32 threadIndexHere() { return shuffle(threadIndex(), laneIndex()); }

#if __CUDA_ARCH__ >= 750
using MmaSums = float[8][4];

// Adds 16 steps of depth, whose right side is `right(part, j)` for each 16 columns. `Swapped`
// changes the order of the two small products.
template <bool Swapped, class Right>
DEVICE void addParts(MmaSums& sums, const Parts& left, Right right) {
#pragma unroll
  for (u32 j = 0; j < 4; j++) {
    const Chunk high = right(0, j), low = right(1, j);
#pragma unroll
    for (u32 i = 0; i < 6; i++) {
      const Chunk &a = i / 2 == Swapped ? left.low : left.high, &b = i / 2 == !Swapped ? low : high;
      mma(Float16{}, sums[2 * j + i % 2], a, b.at[i % 2 * 2], b.at[i % 2 * 2 + 1]);
    }
  }
}

template <bool Swapped>
DEVICE void addOverChannels(LaneSums& sums, Slab& own, Slab& walked) {
  const u32 thread = threadIndexHere(), lane = thread % warpLanes;
  MmaSums ofSlab = {};
#pragma unroll 1
  for (u32 k = 0; k < 4; k++) {
    const Chunk* left = own.chunk(0, thread / warpLanes * 16 + lane % 16, 2 * k + lane / 16);
    const Chunk* right = walked.chunk(0, lane % 8 + lane / 16 * 8, 2 * k + lane / 8 % 2);
    addParts<Swapped>(
        ofSlab, {loadMatrices(left), loadMatrices(left + partChunks)},
        [&](u32 part, u32 j) { return loadMatrices(right + part * partChunks + 128 * j); });
  }
#pragma unroll
  for (u32 i = 0; i < 32; i++) sums[i] += ofSlab[i / 4][i % 4];
}

DEVICE void multiplyOverTokens(LaneSums& sums, const Parts (&left)[4], Slab& walked) {
  const u32 lane = threadIndexHere() % warpLanes;
  MmaSums ofSlab = {};
#pragma unroll
  for (u32 k = 0; k < 4; k++) {
    addParts<false>(ofSlab, left[k], [&](u32 part, u32 j) {
      const Chunk* right = walked.chunk(0, lane % 16, 2 * j + lane / 16);
      return loadMatricesTransposed(right + part * partChunks + 128 * k);
    });
  }
#pragma unroll
  for (u32 i = 0; i < 32; i++) sums[i] = ofSlab[i / 4][i % 4];
}
#else
template <bool Swapped>
DEVICE void addOverChannels(LaneSums& sums, Slab& own, Slab& walked) {
#pragma unroll 1
  for (u32 quad = 0; quad < 16; quad++) {
    const Chunk* row = own.chunk(quad % 2, warpIndex() * 16 + quadIndex(), quad / 2);
    const Chunk left[2] = {load<Chunk>(row), load<Chunk>(row + 64)};
#pragma unroll
    for (u32 col = 0; col < 16; col++) {
      const auto right =
          load<Chunk>(walked.chunk(quad % 2, firstColOfLane() + col % 2, quad / 2) + col / 2 * 64);
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        float& sum = sums[col / 2 * 4 + i % 2 * 2 + col % 2];
        sum = Float32::dot(left[i % 2].at[i / 2], right.at[i / 2], sum);
      }
    }
  }
}

DEVICE void multiplyOverTokens(LaneSums& sums, const Parts (&left)[4], Slab& walked) {
#pragma unroll
  for (u32 i = 0; i < 32; i++) sums[i] = 0;
  // Registers cannot be indexed, so the loop over a lane's weights is the unrolled one.
#pragma unroll
  for (u32 group = 0; group < 8; group++) {
    const Chunk& weights = group % 2 ? left[group / 2].low : left[group / 2].high;
#pragma unroll 1
    for (u32 row = 0; row < 8; row++) {
      const u32 lane = quadIndex() * 4 + row / 2;
      const u32 pair[2] = {shuffle(row % 2 ? weights.at[1] : weights.at[0], lane),
                           shuffle(row % 2 ? weights.at[3] : weights.at[2], lane)};
#pragma unroll
      for (u32 chunk = 0; chunk < 8; chunk++) {
        const Chunk* from = walked.chunk(quadLane() / 2, row, chunk) + 64 * group;
        const auto right = load<Vector<u32, 2> >(from->at + quadLane() % 2 * 2);
#pragma unroll
        for (u32 i = 0; i < 4; i++) {
          sums[4 * chunk + i] = Float32::dot(pair[i / 2], right.at[i % 2], sums[4 * chunk + i]);
        }
      }
    }
  }
}
#endif

template <Pass pass, u32 Slabs>
struct WarpEngine {
  static constexpr bool ofKeys = pass == Pass::keyGradients;
  struct Shared {
    Slab own, walked[2];
  };

  const FloatAttention& p;
  Shared& memory;
  Task task;
  u32 head = 0, tile = 0, endHead = 0;
  // What the three slabs hold. Own: 2 * slab + side. Walked, by side: a slab of the current tile.
  u32 heldOwn = ~0u, held[2] = {~0u, ~0u};
  // The query gradient ends a step with side 0, so the next one's goes where side 1 was.
  u32 swapped = 0;

  DEVICE Slab& slabOf(u32 side) const { return memory.walked[side ^ swapped]; }

  DEVICE void fetch(Slab& to, const Chunk* parts, u32 side, u32 tokens, u32 ofHead, u32 firstToken,
                    u32 slab) const {
    const u32 thread = threadIndexHere();
    const u32 chunks = divideUp(p.dims[side], 8), chunk = 8 * slab + thread % 8;
    const u32 end = chunk < chunks ? tokens : 0, row = thread / 8;
    const Chunk* from = parts + (2 * u64(ofHead) * tokens + firstToken + row) * chunks + chunk;
    Chunk* slot = to.chunk(0, row, thread % 8);
#pragma unroll 1
    for (u32 step = 0; step < 4; step++, from += 16 * chunks, slot += 128) {
      const bool present = firstToken + 16 * step + row < end;
#pragma unroll
      for (u32 part = 0; part < 2; part++) {
        const Chunk* source = present ? from + part * tokens * chunks : parts;
#if __CUDA_ARCH__ >= 800
        copyAsync(slot + part * partChunks, source, present);
#else
        store(slot + part * partChunks, present ? load<Chunk>(source) : Chunk{});
#endif
      }
    }
    commitPanels();
  }

  DEVICE void fetchOwn(u32 side, u32 slab) {
    if (heldOwn == 2 * slab + side) return;
    heldOwn = 2 * slab + side;
    fetch(memory.own, p.own[side], side, p.ownTokens, task.head, task.firstToken, slab);
  }

  DEVICE void fetchWalked(u32 side, u32 slab) {
    if (held[side] == slab) return;
    held[side] = slab;
    fetch(slabOf(side), p.walked[side], side, p.walkedTokens, head, tile * tileTokens, slab);
  }

  DEVICE void fetchNextStep() {
    const bool wraps = tile + 1 == task.endTile;
    if (head + wraps == endHead) return;
    fetchOwn(0, 0);
    fetch(slabOf(pass == Pass::queryGradient), p.walked[0], 0, p.walkedTokens, head + wraps,
          (wraps ? task.firstTile : tile + 1) * tileTokens, 0);
  }

  DEVICE void multiply(u32 side, LaneSums& sums) {
#pragma unroll
    for (u32 i = 0; i < 32; i++) sums[i] = 0;
#pragma unroll 1
    for (u32 slab = 0; hasSlab(side, slab); slab++) {
      if (slab > 0) syncBlock();
      fetchOwn(side, slab);
      fetchWalked(side, slab);
      awaitPanels();
      if (side == 0) fetchWalked(1, pass == Pass::forward ? task.slice * Slabs : 0);
      addOverChannels<ofKeys>(sums, memory.own, slabOf(side));
    }
  }

  // The second product waits for the exponentials, during which its own side arrives.
  DEVICE void startProduct(u32 side, LaneSums& sums) {
    if (side == 0) return multiply(0, sums);
    syncBlock();
    fetchOwn(1, 0);
  }

  DEVICE void awaitProduct(u32 side, LaneSums& sums) {
    if (side == 1) multiply(1, sums);
  }

  DEVICE void startMix(u32 side, u32 slab, const Weights& weights, LaneSums& sums) {
    if (held[side] != slab) syncBlock();
    fetchWalked(side, slab);
    awaitPanels();
    if ((!ofKeys || side == 1) && slab % Slabs == 0) fetchNextStep();
    multiplyOverTokens(sums, weights.fragments, slabOf(side));
  }

  DEVICE void awaitMix(LaneSums&) const {}
  DEVICE void release(u32) const {}
  DEVICE bool hasSlab(u32 side, u32 slab) const { return slab * slabChannels < p.dims[side]; }

  DEVICE const TokenTerms* terms(u32 side) const {
    return p.walkedTerms[side] + u64(head) * wholeTiles(p.walkedTokens) + tile * tileTokens;
  }

  static DEVICE void run(const FloatAttention& p) {
    WarpEngine self{p, shared<Shared>(), taskOf<pass>(p, blockIndex(), 1, 0)};
    const Task& task = self.task;
    TileWalker<pass, Slabs, FloatAttention> walker(p, task);
    self.endHead = task.firstHead + (ofKeys ? p.shareHeads : 1);
#pragma unroll 1
    for (self.head = task.firstHead; self.head < self.endHead; self.head++) {
#pragma unroll 1
      for (self.tile = task.firstTile; self.tile < task.endTile; self.tile++) {
        walker.step(self, self.tile);
        self.held[0] = 0, self.held[1] = ~0u;
        self.swapped ^= pass == Pass::queryGradient;
      }
    }
    walker.write();
  }
};

KERNEL(floatAttention, FloatAttention, 128, 2) { WarpEngine<Pass::forward, 2>::run(p); }
KERNEL(queryGradient, FloatAttention, 128, 2) { WarpEngine<Pass::queryGradient, 2>::run(p); }
KERNEL(keyGradients, FloatAttention, 128, 2) { WarpEngine<Pass::keyGradients, 1>::run(p); }
