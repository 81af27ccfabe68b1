// The sum-squares op. Its terms are added in an order that depends on the spec alone.
#include "step-operands.cuh"
#include "tensor-list.cuh"

struct SumSquares {
  const i64* table;
  const u32* firstBlocks;
  const u32* lengths;
  float* partials;  // One for each block of the first launch.
  float* sum;
  u32 members;
  u32 blocks;
  u32 tile;  // The elements of a block of threads.
  u32 is16Bit;
  u32 isBf16;
};

// Of a block of 256 threads.
DEVICE void writeBlockSum(float* to, float value) {
  auto& sums = shared<Eight<float>>().at;
  value = teamSum(value, warpLanes);
  if (laneIndex() == 0) sums[warpIndex()] = value;
  syncBlock();
  value = teamSum(sums[laneIndex() % 8], 8);
  if (threadIndex() == 0) *to = value;
}

KERNEL(sumSquaresOfTiles, SumSquares, 256) {
  const ListPlace place = ownListPlace(p.firstBlocks, p.members);
  const Gradient x{reinterpret_cast<const u8*>(p.table) + p.table[place.member], p.is16Bit != 0,
                   p.isBf16 != 0};
  const u32 start = place.block * p.tile, end = lesser(start + p.tile, p.lengths[place.member]);
  float sum = 0;
#pragma unroll 1
  for (u32 first = start + 8 * threadIndex(); first < end; first += 8 * blockThreads()) {
    const Eight<float> values = x.read({first, countBelow(end, first, 8)});
    float squares = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i++) squares = fmaf(values.at[i], values.at[i], squares);
    sum += squares;
  }
  writeBlockSum(p.partials + blockIndex(), sum);
}

KERNEL(sumPartialSquares, SumSquares, 256) {
  float sum = 0;
  for (u32 block = threadIndex(); block < p.blocks; block += blockThreads())
    sum += p.partials[block];
  writeBlockSum(p.sum, sum);
}
