// An octet as the words that store it. A kernel can then issue all its loads before it waits for
// any. Conversions go through the mantissa, since `cvt` has an eighth of the rate of an FMA.
#pragma once
#include "octets.cuh"

// Of elements with 4 * Words bits. Missing elements are unspecified.
template <u32 Words>
DEVICE Vector<u32, Words> readWords(Octet octet, const void* tensor) {
  const u32* from = static_cast<const u32*>(tensor) + octet.first / 8 * Words;
  if (octet.count == 8) return load<Vector<u32, Words>>(from);
  Vector<u32, Words> words;
#pragma unroll
  for (u32 i = 0; i < Words; i++) words.at[i] = 8 * i < octet.count * Words ? from[i] : 0;
  return words;
}

template <int Words>
DEVICE void writeWords(Octet octet, void* tensor, const Vector<u32, Words>& words) {
  u32* to = static_cast<u32*>(tensor) + octet.first / 8 * Words;
  if (octet.count == 8) return store(to, words);
#pragma unroll
  for (u32 i = 0; i < Words; i++) {
    if (8 * i < octet.count * Words) to[i] = words.at[i];
  }
}

DEVICE Eight<float> floatsOf(const Eight<u32>& words) {
  return eightOf<float>([&](u32 i) { return floatOf(words.at[i]); });
}

DEVICE Eight<u32> wordsOf(const Eight<float>& values) {
  return eightOf<u32>([&](u32 i) { return bitsOf(values.at[i]); });
}

struct WarpOctet : Octet {
  bool allWhole;  // Whether every lane of the warp has a whole octet, after that of the one before.
};

// A store takes half an octet of floats. Neighbours trade halves, so that each store fills whole
// 32-byte sectors.
DEVICE void writeFloats(WarpOctet octet, void* tensor, const Eight<float>& values) {
  if (!octet.allWhole) return writeWords(octet, tensor, wordsOf(values));
  const bool odd = threadIndex() % 2;
  Vector<float, 4> ofEven, ofOdd;
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    const float traded = shuffleXor(odd ? values.at[i] : values.at[4 + i], 1);
    ofEven.at[i] = odd ? traded : values.at[i];
    ofOdd.at[i] = odd ? values.at[4 + i] : traded;
  }
  float* to = static_cast<float*>(tensor) + (octet.first - 4 * odd);
  store(to, ofEven);
  store(to + 8, ofOdd);
}

// A sum with this is rounded to a whole number, whose two's complement is in the low bits.
constexpr float roundingBias = 0x1.8p23f;

template <bool Signed>
DEVICE float byteOf(const u32* words, u32 i) {
  const u32 word = words[i / 4] ^ (Signed ? 0x80808080 : 0);
  return floatOf(pickBytes(word, 0x4b000000, 0x7440 + i % 4)) - (0x1p23f + (Signed ? 128 : 0));
}

DEVICE float bf16Of(const u32* words, u32 i) {
  return floatOf(i % 2 ? words[i / 2] & 0xffff0000 : words[i / 2] << 16);
}

// The low byte of each.
DEVICE Vector<u32, 2> packBytes(const Eight<u32>& codes) {
  const auto pair = [&](u32 i) { return pickBytes(codes.at[i], codes.at[i + 1], 0x40); };
  return {{pickBytes(pair(0), pair(2), 0x5410), pickBytes(pair(4), pair(6), 0x5410)}};
}

// Each code is `bias` plus a number below 16.
DEVICE Vector<u32, 1> packNibbles(const Eight<u32>& codes, u32 bias = 0) {
  u32 word = 0;
#pragma unroll
  for (u32 i = 8; i-- > 0;) word = 16 * word + codes.at[i];
  return {{word - bias * 0x11111111}};
}
