// Stored weights and f32 values, in the forms that tensor cores multiply exactly.
#pragma once
#include "octets.cuh"

// Element i of words of f32, bf16 or signed codes. Codes go by the low byte of a power of two,
// since many GPUs convert integers at an eighth of the rate.
template <u32 Bits>
DEVICE float valueAt(const u32* words, u32 i) {
  const u32 word = words[i * Bits / 32];
  if constexpr (Bits == 32) {
    return floatOf(word);
  } else if constexpr (Bits == 16) {
    return floatOf(i % 2 ? word & 0xffff0000 : word << 16);
  } else {
    const bool isUpper = Bits == 4 && i % 2;
    const u32 biased = word ^ (Bits == 8 ? 0x80808080 : 0x88888888);
    const u32 bytes = Bits == 8 ? biased : biased & (isUpper ? 0xf0f0f0f0 : 0x0f0f0f0f);
    const float origin = isUpper ? 524288 : 8388608;
    const u32 bits = pickBytes(bitsOf(origin), bytes, 0x3004 + i * Bits / 8 % 4);
    return floatOf(bits) - (origin + (1 << (Bits - 1)));
  }
}

template <u32 Bits>
DEVICE Eight<float> valuesAt(const u32* words) {
  return eightOf<float>([&](u32 i) { return valueAt<Bits>(words, i); });
}

// As bf16, rounded toward zero.
DEVICE Chunk upperHalves(const Eight<float>& values) {
  Chunk pairs;
#pragma unroll
  for (u32 i = 0; i < 4; i++)
    pairs.at[i] = pickBytes(bitsOf(values.at[2 * i]), bitsOf(values.at[2 * i + 1]), 0x7632);
  return pairs;
}

// Eight bf16 values or codes as bf16, which holds any code.
template <u32 Bits>
DEVICE Chunk asBf16(const u32* words) {
  if constexpr (Bits == 16) {
    return {{words[0], words[1], words[2], words[3]}};
  } else {
    return upperHalves(valuesAt<Bits>(words));
  }
}

// An f32 is the exact sum of three bf16, the largest first. An infinity's later parts are NaN.
constexpr u32 bf16Parts = 3;

DEVICE void splitIntoBf16(Eight<float> values, Chunk (&parts)[bf16Parts]) {
#pragma unroll
  for (u32 part = 0; part < bf16Parts; part++) {
    parts[part] = upperHalves(values);
#pragma unroll
    for (u32 i = 0; i < 8; i++) values.at[i] -= floatOf(bitsOf(values.at[i]) & 0xffff0000);
  }
}

// 4 Words signed codes at a byte each. Those of 4 bits come out times 16.
template <u32 Bits, u32 Words>
DEVICE Vector<u32, Words> asBytes(const u32* words) {
  Vector<u32, Words> bytes;
#pragma unroll
  for (u32 i = 0; i < Words; i++) {
    const u32 word = words[i * Bits / 8];
    bytes.at[i] =
        Bits == 8 ? word : pickBytes(word << 4, word, i % 2 ? 0x7362 : 0x5140) & 0xf0f0f0f0;
  }
  return bytes;
}
