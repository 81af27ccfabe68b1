// The code tables of the moments, each with a quick way to the code that `rankOf` would find.
#pragma once
#include "codes.cuh"
#include "fields.cuh"
#include "packed-octets.cuh"

// 4-bit `dynamic-signed`. Each lane holds one entry for each level of a binary search, and the
// whole warp must take part in every look-up.
struct SignedNibbles {
  static constexpr u32 words = 1;
  static constexpr bool isSigned = true;
  float value, midpoints[4];

  // `table` holds the values and then the midpoints.
  DEVICE static SignedNibbles of(const float* table) {
    const u32 code = laneIndex() % 16;
    const float* mids = table + 16;
    return {table[code], {mids[7], mids[(code & 8) + 3], mids[(code & 12) + 1], mids[code & 14]}};
  }

  // A shuffle ignores the high bits of a lane's number, and both halves of the warp are alike.
  DEVICE float valueOf(Vector<u32, 1> codes, u32 i) const {
    return shuffle(value, codes.at[0] >> (4 * i));
  }

  DEVICE u32 nearest(float scaled) const {
    u32 rank = midpoints[0] < scaled ? 8 : 0;
#pragma unroll
    for (u32 level = 1; level < 4; level++) {
      if (shuffle(midpoints[level], rank) < scaled) rank += 8 >> level;
    }
    return rank;
  }

  DEVICE Vector<u32, 1> pack(const Eight<u32>& nearest) const { return packNibbles(nearest); }
};

// 4-bit `linear-nonzero`: (code + 1) / 16.
struct LinearNibbles {
  static constexpr u32 words = 1;
  static constexpr bool isSigned = false;

  DEVICE float valueOf(Vector<u32, 1> codes, u32 i) const {
    const u32 shifted = i < 5 ? codes.at[0] << (19 - 4 * i) : codes.at[0] >> (4 * i - 19);
    return floatOf((shifted & 15 << 19) | bitsOf(1.0f)) - 15.0f / 16;
  }

  // The factor is the float below 16, which sends ties down and moves nothing else.
  DEVICE u32 nearest(float scaled) const {
    return bitsOf(fmaf(fmaxf(scaled, 1.0f / 16), 16 - 0x1p-20f, roundingBias));
  }

  DEVICE Vector<u32, 1> pack(const Eight<u32>& nearest) const {
    return packNibbles(nearest, bitsOf(roundingBias) + 1);
  }
};

// An 8-bit dynamic table, as the host's `bucketedTable` lays it out. A bucket is the upper half of
// a magnitude's bits, from 2^-23 to 1. In a signed table the sign takes the place of the last of
// them. No bucket holds two midpoints, and `ranks` counts those below each.
struct alignas(16) BucketedTable {
  float values[256];
  float midpoints[256];
  u8 ranks[3072];
};

template <bool Signed>
struct DynamicBytes {
  static constexpr u32 words = 2;
  static constexpr bool isSigned = Signed;
  const BucketedTable& table;  // In shared memory.

  DEVICE float valueOf(Vector<u32, 2> codes, u32 i) const {
    return table.values[codes.at[i / 4] >> (i % 4 * 8) & 255];
  }

  DEVICE u32 nearest(float scaled) const {
    constexpr float least = 0x1p-23f;
    const u32 half = bitsOf(fminf(fmaxf(fabsf(scaled), least), 1)) >> 16;
    const u32 bucket = Signed ? (half & ~1u) | bitsOf(scaled) >> 31 : half;
    const u32 rank = table.ranks[bucket - (bitsOf(least) >> 16)];
    return rank + (table.midpoints[rank] < scaled);
  }

  DEVICE Vector<u32, 2> pack(const Eight<u32>& nearest) const { return packBytes(nearest); }
};
