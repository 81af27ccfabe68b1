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

// A parameter that the host has prepared for dividing by multiplication. It divides below 2^31.
struct Divisor {
  u32 value, multiplier, shift;

  DEVICE u32 quotientOf(u32 number) const {
    return (u32(u64(number) * multiplier >> 32) + number) >> shift;
  }
};

DEVICE u32 takeCoordinate(u32& index, Divisor size) {
  const u32 whole = index;
  index = size.quotientOf(whole);
  return whole - index * size.value;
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

// How many of `count` items pass a test that only a leading run of them passes.
template <class Test>
DEVICE u32 countLeading(u32 count, Test passes) {
  u32 low = 0, high = count;
  while (low < high) {
    const u32 middle = (low + high) / 2;
    if (passes(middle)) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

constexpr u32 infinityBits = 0x7f800000;
constexpr float smallestNormal = 1.17549435e-38f;

DEVICE float signOf(float value) { return value > 0 ? 1 : value < 0 ? -1 : value; }

// Unlike fminf and fmaxf, these keep a NaN.
DEVICE float minOrNan(float a, float b) { return a < b || a != a ? a : b; }
DEVICE float maxOrNan(float a, float b) { return a > b || a != a ? a : b; }

// As integers these order like magnitudes, with NaN on top: a maximum of them keeps it visible.
DEVICE u32 magnitudeBits(float value) { return bitsOf(value) & 0x7fffffff; }
DEVICE bool isFinite(float value) { return magnitudeBits(value) < infinityBits; }

// Lets templates move either type of sum as a word.
DEVICE u32 bitsOf(i32 value) { return value; }

DEVICE float shuffle(float value, u32 lane) { return floatOf(shuffle(bitsOf(value), lane)); }
DEVICE float shuffleXor(float value, u32 mask) { return floatOf(shuffleXor(bitsOf(value), mask)); }

DEVICE i64 shuffleXor(i64 value, u32 mask) {
  const u64 high = shuffleXor(u32(value >> 32), mask);
  return high << 32 | shuffleXor(u32(value), mask);
}

// Combines the values of a team of consecutive lanes: a power of two. The whole warp must call it.
template <class T, class Combine>
DEVICE T acrossLanes(T value, u32 team, Combine combine) {
#pragma unroll
  for (u32 mask = 1; mask < warpLanes; mask *= 2) {
    if (mask < team) value = combine(value, shuffleXor(value, mask));
  }
  return value;
}

template <class T>
DEVICE T teamSum(T value, u32 team) {
  return acrossLanes(value, team, [](T a, T b) { return a + b; });
}

// The maximum over a team of consecutive threads: a power of two up to a warp, or the whole block.
// Every thread of the block must call it.
DEVICE u32 teamMax(u32 value, u32 team) {
  value = acrossLanes(value, team, [](u32 a, u32 b) { return greater(a, b); });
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
