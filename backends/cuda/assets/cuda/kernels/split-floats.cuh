// f32 numbers in the form that tensor cores take: a row is a power of two, its unit, times the sums
// of high and low f16 parts. These keep 22 bits of a number, and 39 below the largest of its row.
#pragma once
#include "common.cuh"

// Older GPUs multiply f32 as it is: `high` then holds four numbers, and `low` the next four.
constexpr bool splitsFloats = __CUDA_ARCH__ >= 750;

struct Parts {
  Chunk high, low;
};

// The unit that brings a row's largest magnitude to 2^14 or more, and below 2^15.
struct Unit {
  u32 bits;

  DEVICE explicit Unit(float largest)
      : bits(clamp(bitsOf(largest) & infinityBits, 15 << 23, 254 << 23) - (14 << 23)) {}

  DEVICE float value() const { return floatOf(bits); }
  DEVICE float inverse() const { return floatOf((254u << 23) - bits); }
};

DEVICE u32 roundedPair(float first, float second) {
#if __CUDA_ARCH__ >= 800
  return toHalfPair(first, second);
#else
  return u32(toHalf(second)) << 16 | toHalf(first);
#endif
}

// Of the eight numbers `at(i)`, in units.
template <class At>
DEVICE Parts partsOf(At at) {
  Parts parts;
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    if constexpr (splitsFloats) {
      const float first = at(2 * i), second = at(2 * i + 1);
      const u32 high = parts.high.at[i] = roundedPair(first, second);
      parts.low.at[i] =
          roundedPair(first - fromHalf(u16(high)), second - fromHalf(u16(high >> 16)));
    } else {
      parts.high.at[i] = bitsOf(at(i));
      parts.low.at[i] = bitsOf(at(i + 4));
    }
  }
  return parts;
}
