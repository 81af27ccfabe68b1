// The power of two that keeps a row of f16 within range, as the convert op defines it.
#pragma once
#include "common.cuh"

struct HalfScale {
  float scale, inverse;
};

// `largest` are the bits of the row's greatest magnitude, and the others are exponent fields of
// f32.
DEVICE HalfScale halfScaleOf(u32 largest, u32 leastField, u32 mostField) {
  const u32 field = largest >> 23;
  const u32 wanted = field == 255 ? field : lesser(greater(field, leastField), mostField);
  if (field == 0) return {0, 0};
  return {floatOf((127 + field - wanted) << 23), floatOf((127 + wanted - field) << 23)};
}
