// 16-bit floats, alone and with the integer correction of split weights.
#pragma once
#include "fields.cuh"

DEVICE float fromBf16(u16 bits) { return floatOf(u32(bits) << 16); }

DEVICE u16 toBf16(float value) {
  const u32 bits = bitsOf(value);
  return magnitudeBits(value) > infinityBits ? 0x7fc0 : (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
}

DEVICE float widened(u16 bits, bool isBf16) { return isBf16 ? fromBf16(bits) : fromHalf(bits); }
DEVICE u16 narrowed(float value, bool isBf16) { return isBf16 ? toBf16(value) : toHalf(value); }

struct SplitFormat {
  u32 isBf16;
  u32 correctionBits;

  DEVICE float levels() const { return correctionBits == 8 ? 127 : 32767; }

  // The power of two at which `high` has its spacing, and how many half spacings that is.
  DEVICE u32 binadeBits(float high) const {
    return greater(bitsOf(high) & infinityBits, (isBf16 ? 1u : 113u) << 23);
  }
  DEVICE float halfSpacings() const { return isBf16 ? 256 : 2048; }

  DEVICE u32 correctionOf(float value, float high) const {
    if (!isFinite(high)) return 0;
    const float twoOverBinade = floatOf(infinityBits - binadeBits(high));
    const float error = (value - high) * twoOverBinade * (halfSpacings() / 2);
    // Doubled, a tie is an odd whole number, and adding to it cannot round.
    const i32 steps = (roundDown(fminf(fabsf(error), 1) * (2 * levels())) + 1) / 2;
    return error < 0 ? -steps : steps;
  }

  DEVICE Eight<float> read(Octet octet, const u16* highs, const void* corrections) const {
    const Eight<u16> halves = octet.read(highs);
    const Eight<u32> correction = readFields(octet, corrections, correctionBits == 8 ? 8 : 16);
    const float step =
        (correctionBits == 8 ? 1.0f / 127 : 1.0f / 32767) * (isBf16 ? 1.0f / 256 : 1.0f / 2048);
    return eightOf<float>([&](u32 i) {
      const float high = widened(halves.at[i], isBf16);
      const float binade = floatOf(lesser(binadeBits(high), 0x7f000000u));
      return fmaf(signExtended(correction.at[i], correctionBits) * step, binade, high);
    });
  }

  DEVICE void write(Octet octet, u16* highs, void* corrections, const Eight<float>& values) const {
    const auto halves = eightOf<u16>([&](u32 i) { return narrowed(values.at[i], isBf16); });
    const auto correction = eightOf<u32>(
        [&](u32 i) { return correctionOf(values.at[i], widened(halves.at[i], isBf16)); });
    octet.write(highs, halves);
    writeFields(octet, corrections, correctionBits == 8 ? 8 : 16, correction);
  }
};
