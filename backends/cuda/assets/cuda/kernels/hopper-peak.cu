// The i8 peak op by wgmma. As in peak.cu, a block takes 768 lanes through one share of the depth,
// rows and columns cycle through -1, 0 and 1, and each lane fetches the sum of its own pair.
#include "warpgroups.cuh"

struct HopperPeak {
  const float* a;
  const float* b;
  float* sums;
  u32 lanes;
  u32 depth;
  u32 shareDepth;  // A multiple of 256.
};

DEVICE Chunk chunkOfCycle(u32 index) {
  const u32 word = u8(index % 3 - 1) * 0x01010101u;
  return {{word, word, word, word}};
}

// The total of this thread's sums after so many products. Each sum gains 32 terms from one.
template <u32 Count>
DEVICE i32 totalOfProducts(u32 products, u64 columns) {
  const Chunk rows = chunkOfCycle(laneIndex() / 4);
  i32 sums[Count] = {}, total = 0;
  pinRegisters(sums);
#pragma unroll 1
  for (u32 i = 0; i < products; i++) {
    beginProducts();
    wgmma(WgmmaInt8{}, sums, rows, columns, true);
    commitProducts();
    awaitProducts<1>();
  }
  awaitProducts<0>();
  pinRegisters(sums);
#pragma unroll
  for (u32 i = 0; i < Count; i++) total += sums[i];
  return total;
}

LARGE_KERNEL(peakWgmma, HopperPeak, 384, 1, 16) {
  auto& columns = largeShared<SwizzledTile<128>>();
  for (u32 i = threadIndex(); i < 2 * 128; i += blockThreads()) {
    store(columns.chunk(i / 2, i % 2), chunkOfCycle(i / 2 % 8 / 2));
  }
  fenceForAsync();
  syncBlock();
  u32 share = blockIndex();
  const u32 firstLane = takeCoordinate(share, p.lanes / 768) * 768 + 2 * threadIndex();
  const u32 depth = countBelow(p.depth, share * p.shareDepth, p.shareDepth);
  // A thread's sums stand for two lanes.
  const i32 total = totalOfProducts<64>(depth / 1024, columns.rowsFrom(0, 0)) +
                    totalOfProducts<16>(depth % 1024 / 256, columns.rowsFrom(0, 0));
#pragma unroll
  for (u32 lane = firstLane; lane < firstLane + 2; lane++) {
    const u32 holder = roundToEven(p.a[lane] + 1) * 4 + roundToEven(p.b[lane] + 1);
    addAtomically(p.sums + lane, shuffle(float(total / 2), holder));
  }
}
