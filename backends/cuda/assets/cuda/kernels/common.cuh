// Indexing, small arithmetic and reductions.
#pragma once
#include "instructions.cuh"

DEVICE u32 laneIndex() { return threadIndex() % warpLanes; }
DEVICE u32 warpIndex() { return threadIndex() / warpLanes; }
DEVICE u32 globalIndex() { return blockIndex() * blockThreads() + threadIndex(); }
DEVICE u32 divideUp(u32 value, u32 divisor) { return (value + divisor - 1) / divisor; }

// Splits off the fastest-moving coordinate of a flat index.
DEVICE u32 takeCoordinate(u32& index, u32 size) {
  const u32 coordinate = index % size;
  index /= size;
  return coordinate;
}

template <class T>
DEVICE T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
DEVICE T greater(T a, T b) {
  return a > b ? a : b;
}

DEVICE i32 clamp(i32 value, i32 low, i32 high) { return lesser(greater(value, low), high); }

// How many of the `limit` items from `first` lie below `end`.
DEVICE u32 countBelow(u32 end, u32 first, u32 limit) {
  return first < end ? lesser(end - first, limit) : 0;
}

constexpr u32 infinityBits = 0x7f800000;

// As integers these order like magnitudes, with NaN on top: a maximum of them keeps it visible.
DEVICE u32 magnitudeBits(float value) { return bitsOf(value) & 0x7fffffff; }
DEVICE bool isFinite(float value) { return magnitudeBits(value) < infinityBits; }

// Lets templates move either type of sum as a word.
DEVICE u32 bitsOf(i32 value) { return value; }

DEVICE float shuffle(float value, u32 lane) { return floatOf(shuffle(bitsOf(value), lane)); }
DEVICE float shuffleXor(float value, u32 mask) { return floatOf(shuffleXor(bitsOf(value), mask)); }

// The maximum over a team of consecutive threads: a power of two up to a warp, or the whole block.
// Every thread of the block must call it.
DEVICE u32 teamMax(u32 value, u32 team) {
#pragma unroll
  for (u32 mask = 1; mask < warpLanes; mask *= 2) {
    if (mask < team) value = greater(value, shuffleXor(value, mask));
  }
  if (team <= warpLanes) return value;
  struct WarpMaxima {
    u32 at[warpLanes];
  };
  WarpMaxima& maxima = shared<WarpMaxima>();
  if (laneIndex() == 0) maxima.at[warpIndex()] = value;
  syncBlock();
  for (u32 warp = 0; warp < team / warpLanes; warp++) value = greater(value, maxima.at[warp]);
  syncBlock();
  return value;
}
