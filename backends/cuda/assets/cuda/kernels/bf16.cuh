// bfloat16, alone and with the 8-bit correction of split weights.
#pragma once
#include "octets.cuh"

DEVICE float fromBf16(u16 bits) { return floatOf(u32(bits) << 16); }

DEVICE u16 toBf16(float value) {
  const u32 bits = bitsOf(value);
  return magnitudeBits(value) > infinityBits ? 0x7fc0 : (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
}

// 2^(exponent field - 127). Half the spacing of bf16 values there is 2^-8 of it.
DEVICE u32 binadeBits(u16 high) { return greater((u32(high) << 16) & infinityBits, 1u << 23); }

DEVICE u32 correctionOf(float value, u16 high) {
  if (!isFinite(fromBf16(high))) return 0;
  const float twoOverBinade = floatOf(infinityBits - binadeBits(high));
  const float error = (value - fromBf16(high)) * twoOverBinade * 128;
  const i32 steps = roundDown(fmaf(fminf(fabsf(error), 1), 127, 0.5f));
  return error < 0 ? -steps : steps;
}

DEVICE Eight<float> readSplit(Octet octet, const u16* highs, const u8* corrections) {
  const Eight<u16> high = octet.read(highs);
  const Eight<u32> correction = octet.readCodes(corrections, 8);
  return eightOf<float>([&](u32 i) {
    const float binade = floatOf(lesser(binadeBits(high.at[i]), 0x7f000000u));
    return fmaf(i8(correction.at[i]) * (1.0f / (127 * 256)), binade, fromBf16(high.at[i]));
  });
}

DEVICE void writeSplit(Octet octet, u16* highs, u8* corrections, const Eight<float>& values) {
  const auto high = eightOf<u16>([&](u32 i) { return toBf16(values.at[i]); });
  octet.write(highs, high);
  octet.writeCodes(corrections, 8,
                   eightOf<u32>([&](u32 i) { return correctionOf(values.at[i], high.at[i]); }));
}
