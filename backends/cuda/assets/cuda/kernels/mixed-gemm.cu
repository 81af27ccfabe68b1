// Widens a side to f32, for the products of unlike sides that no kernel reads in place.
#include "fields.cuh"

struct WidenSide {
  const u32* stored;
  const float* scales;
  const float* offsets;
  float* values;
  u32 length;
  u32 block;
  u32 bits;  // 16 for bf16.
};

KERNEL(widenSide, WidenSide, 256) {
  const u32 index = globalIndex();
  if (index >= p.length) return;
  const u32 field = readField(p.stored, index, p.bits);
  if (p.bits == 16) {
    p.values[index] = floatOf(field << 16);
    return;
  }
  const u32 group = index / p.block;
  const float offset = p.offsets ? p.offsets[group] : 0;
  p.values[index] = fmaf(float(signExtended(field, p.bits)), p.scales[group], offset);
}
