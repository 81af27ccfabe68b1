#pragma once
#include "common.cuh"

// The Hadamard transform, not normalized, of each run of `points` values.
template <u32 Count>
DEVICE void transformRegisters(float (&values)[Count], u32 points) {
#pragma unroll
  for (u32 span = 1; span < Count; span *= 2) {
#pragma unroll
    for (u32 i = 0; i < Count; i++) {
      if (i & span || span >= points) continue;
      const float low = values[i], high = values[i | span];
      values[i] = low + high;
      values[i | span] = low - high;
    }
  }
}
