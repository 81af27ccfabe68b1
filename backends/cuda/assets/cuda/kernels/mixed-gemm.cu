// Products of unlike sides, and of codes with block scales. These kernels use no tensor cores.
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

struct BlockGemm {
  const u32* a;
  const u32* b;
  const float* aScales;
  const float* bScales;
  const float* aOffsets;
  const float* bOffsets;
  float* c;
  u32 batch;
  u32 m;
  u32 n;
  u32 k;
  u32 aBits;
  u32 bBits;
  u32 aBlock;
  u32 bBlock;
};

// Four codes from `index` on, at a byte each.
DEVICE u32 fourBytes(const u32* codes, u32 index, u32 bits) {
  const u32 fields = readBits(codes, u64(index) * bits, 4 * bits);
  u32 bytes = 0;
#pragma unroll
  for (u32 i = 0; i < 4; i++) bytes |= u32(u8(signExtended(fields >> i * bits, bits))) << 8 * i;
  return bytes;
}

// A thread makes one element of the result, a run of 32 codes at a time.
KERNEL(blockGemm, BlockGemm, 256) {
  constexpr u32 run = 32, ones = 0x01010101;
  const u32 index = globalIndex();
  if (index >= p.batch * p.m * p.n) return;
  const u32 row = index / p.n, column = row / p.m * p.n + index % p.n;
  float total = 0;
  for (u32 depth = 0; depth < p.k; depth += run) {
    const u32 aAt = row * p.k + depth, bAt = column * p.k + depth;
    i32 products = 0, aSum = 0, bSum = 0;
    for (u32 i = 0; i < run; i += 4) {
      const u32 left = fourBytes(p.a, aAt + i, p.aBits), right = fourBytes(p.b, bAt + i, p.bBits);
      products = dp4a(left, right, products);
      aSum = dp4a(left, ones, aSum);
      bSum = dp4a(right, ones, bSum);
    }
    const u32 aGroup = aAt / p.aBlock, bGroup = bAt / p.bBlock;
    const float bScale = p.bScales[bGroup], bOffset = p.bOffsets ? p.bOffsets[bGroup] : 0;
    total += p.aScales[aGroup] * (bScale * products + bOffset * aSum);
    if (p.aOffsets) total += p.aOffsets[aGroup] * (bScale * bSum + bOffset * run);
  }
  p.c[index] = total;
}
