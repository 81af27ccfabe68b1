// Quantized attention reads keys and values as tiles of 64 keys, which lie in global memory just as
// they will in shared memory. With a width of 64 or 128, a tile holds, in this order:
// - the keys' codes, as panels of 64 rows, padded with zeros to a multiple of the width;
// - for each `width` columns of the values, their transpose, as panels of `width` rows;
// - its TileNotes.
// Padding keys have zeros for codes and values.
#pragma once
#include "warp-product.cuh"

constexpr u32 tileKeys = 64;

struct alignas(16) TileNotes {
  float keyScales[tileKeys];
  // The rest is for f16 values.
  float valueScales[tileKeys];
  u32 scaledValues;  // Whether any of those is not 1, which is rare.
  u32 halfSums;      // Whether to sum this tile's weighted values in f16.
  u32 padding[62];   // TMA moves a tile as rows of 256 bytes.
};

// A tile of a head that is no wider than `Width`, or one part of the depth and of the columns.
template <class Value, u32 Width>
struct KeyTile {
  Panel<tileKeys> k[Width / 64];
  Panel<Width> v[4 / Value::perWord];
  TileNotes notes;
};

// The key behind a lane's i-th score of a query. A tile's keys are in the order that makes scores
// come out as the fragments that the second product takes, so no weight has to change lanes.
DEVICE u32 keyOfScore(u32 perWord, u32 lane, u32 i) {
  return (i / perWord * 4 + lane) * perWord + i % perWord;
}

// That order: the row of the panels that holds a key.
DEVICE u32 rowOfKey(u32 perWord, u32 key) {
  const u32 lane = key / perWord % 4, i = key / perWord / 4 * perWord + key % perWord;
  return i / 2 * 8 + 2 * lane + i % 2;
}

// The keys of a sequence that are no padding.
DEVICE u32 unpaddedKeys(const i32* keyLengths, u32 sequence, u32 keys) {
  return keyLengths ? clamp(keyLengths[sequence], 0, keys) : keys;
}

// Adding this to a float below 2^22 leaves the nearest integer in the low bits.
constexpr float wholeBias = 12582912;

// Four values, each rounded to a signed byte that it must fit.
DEVICE u32 roundedBytes(float a, float b, float c, float d) {
#if __CUDA_ARCH__ >= 860
  return pushBytes(pushBytes(0, roundToEven(c), roundToEven(d)), roundToEven(a), roundToEven(b));
#else
  const auto pair = [](float low, float high) {
    return pickBytes(bitsOf(low + wholeBias), bitsOf(high + wholeBias), 0x40);
  };
  return pickBytes(pair(a, b), pair(c, d), 0x5410);
#endif
}

DEVICE u32 roundedHalves(float low, float high) {
#if __CUDA_ARCH__ >= 800
  return toHalfPair(low, high);
#else
  return u32(toHalf(high)) << 16 | toHalf(low);
#endif
}
