// The peak op. A warp takes 128 lanes through one share of the depth. The shares are whole numbers
// that f32 holds exactly, so the order in which they are added to the zeroed sums is of no account.
#include "warp-product.cuh"

struct Peak {
  const float* a;
  const float* b;
  float* sums;
  u32 lanes;
  u32 depth;
  u32 shareDepth;  // A multiple of 256.
  u32 zero;        // Unknown to the compiler, which so cannot merge sums that start from it.
};

struct Share {
  u32 firstLane, depth;
};

DEVICE Share ownShare(const Peak& p) {
  u32 share = blockIndex();
  const u32 block = takeCoordinate(share, p.lanes / (4 * blockThreads()));
  return {(block * blockThreads() + threadIndex()) * 4,
          countBelow(p.depth, share * p.shareDepth, p.shareDepth)};
}

DEVICE u32 wordOf(Float32, float value) { return bitsOf(value); }
DEVICE u32 wordOf(Int8, float value) { return u8(roundToEven(value)) * 0x01010101u; }

template <class Element>
DEVICE void peakOnLanes(const Peak& p) {
  constexpr u32 chains = 2, stepsAtOnce = 16;
  const Share share = ownShare(p);
  u32 a[4], b[4];
  typename Element::Sum sums[4][chains];
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    a[i] = wordOf(Element{}, p.a[share.firstLane + i]);
    b[i] = wordOf(Element{}, p.b[share.firstLane + i]);
#pragma unroll
    for (u32 chain = 0; chain < chains; chain++) sums[i][chain] = chain * p.zero;
  }
#pragma unroll 1
  for (u32 done = 0; done < share.depth; done += stepsAtOnce * chains * Element::perWord) {
#pragma unroll
    for (u32 step = 0; step < stepsAtOnce * chains * 4; step++) {
      auto& sum = sums[step % 4][step / 4 % chains];
      sum = Element::dot(a[step % 4], b[step % 4], sum);
    }
  }
#pragma unroll
  for (u32 i = 0; i < 4; i++) addAtomically(p.sums + share.firstLane + i, sums[i][0] + sums[i][1]);
}

KERNEL(peakF32, Peak, 192) { peakOnLanes<Float32>(p); }

#if __CUDA_ARCH__ >= 750
// A tensor core multiplies every row by every column, so its 128 sums cannot be given 128 unrelated
// pairs. Rows and columns cycle through -1, 0 and 1 instead, and each lane fetches its own pair's
// sum.
DEVICE void peakInt8Products(const Peak& p) {
  constexpr u32 chains = 8;
  const Share share = ownShare(p);
  const u32 word = wordOf(Int8{}, quadIndex() % 3 - 1.0f);
  const u32 column = wordOf(Int8{}, quadIndex() / 2 % 3 - 1.0f);
  const Chunk rows{{word, word, word, word}};
  i32 sums[chains][4];
#pragma unroll
  for (u32 i = 0; i < chains * 4; i++) sums[i / 4][i % 4] = i * p.zero;
#pragma unroll 1
  for (u32 done = 0; done < share.depth; done += chains * 32) {
#pragma unroll
    for (u32 chain = 0; chain < chains; chain++) mma(Int8{}, sums[chain], rows, column, column);
  }
  // All four sums of a lane are equal.
  i32 total = 0;
#pragma unroll
  for (u32 i = 0; i < chains * 4; i++) total += sums[i / 4][i % 4];
#pragma unroll
  for (u32 lane = share.firstLane; lane < share.firstLane + 4; lane++) {
    const u32 holder = roundToEven(p.a[lane] + 1) * 4 + roundToEven(p.b[lane] + 1);
    addAtomically(p.sums + lane, shuffle(float(total / 4), holder));
  }
}
#else
DEVICE void peakInt8Products(const Peak& p) { peakOnLanes<Int8>(p); }
#endif

KERNEL(peakInt8, Peak, 192) { peakInt8Products(p); }
