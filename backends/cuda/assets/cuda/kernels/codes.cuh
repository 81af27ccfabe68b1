// Scales, code tables and random numbers, as the quantize op defines them.
#pragma once
#include "octets.cuh"

DEVICE float storedScale(float scale) { return scale < smallestNormal ? 0 : scale; }
DEVICE float inverseOf(float scale) { return scale > 0 ? 1 / scale : 0; }

DEVICE float randomUniform(u32 key0, u32 key1, u32 index) {
  u32 x = index * 0x9e3779b9 + key0;
  x = ((x ^ (x >> 16)) * 0x21f0aaad) ^ key1;
  x = (x ^ (x >> 15)) * 0x735a2d97;
  return ((x ^ (x >> 15)) >> 8) * (1.0f / (1 << 24));
}

// How many of the first 2^bits - 1 ascending entries are below the value.
DEVICE u32 rankOf(float value, const float* ascending, u32 bits) {
  u32 rank = 0;
#pragma unroll
  for (u32 step = 128; step > 0; step /= 2) {
    if (step < (1u << bits) && ascending[rank + step - 1] < value) rank += step;
  }
  return rank;
}

// Lanes look up unrelated entries, so a table is kept in shared memory.
struct CodeTable {
  float values[256];
  float midpoints[256];

  // `source` holds the values and then the midpoints. Synchronise the block before using them.
  DEVICE void fill(const float* source, u32 bits) {
    const u32 size = 1u << bits;
    for (u32 code = threadIndex(); code < size; code += blockThreads()) {
      values[code] = source[code];
      if (code + 1 < size) midpoints[code] = source[size + code];
    }
  }

  DEVICE Eight<float> decode(const Eight<u32>& codes, float scale) const {
    return eightOf<float>([&](u32 i) { return values[codes.at[i]] * scale; });
  }

  DEVICE u32 nearest(float scaled, u32 bits) const { return rankOf(scaled, midpoints, bits); }

  DEVICE u32 stochastic(float scaled, u32 bits, float uniform) const {
    const u32 lower = greater(rankOf(scaled, values, bits), 1u) - 1;
    const float fraction = fastDivide(scaled - values[lower], values[lower + 1] - values[lower]);
    return lower + (fraction >= 1 - uniform);
  }
};

struct MomentTables {
  CodeTable m, v;
};

DEVICE const MomentTables& sharedMomentTables(const float* m, const float* v, u32 bits) {
  MomentTables& tables = shared<MomentTables>();
  tables.m.fill(m, bits);
  tables.v.fill(v, bits);
  syncBlock();
  return tables;
}
