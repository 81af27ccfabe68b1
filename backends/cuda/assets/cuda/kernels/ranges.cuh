// The extremes of groups that several blocks measure together.
#pragma once
#include "common.cuh"

// They are integers that only ever grow from 0, so that atomics can merge them in any order. A NaN
// lies beyond the infinity of its sign.
struct alignas(8) Range {
  u32 high, invertedLow;

  DEVICE void include(float value) {
    const u32 key = bitsOf(value) ^ (u32(i32(bitsOf(value)) >> 31) | 0x80000000);
    high = greater(high, key);
    invertedLow = greater(invertedLow, ~key);
  }

  static DEVICE float valueOf(u32 key) { return floatOf(key >> 31 ? key ^ 0x80000000 : ~key); }
  DEVICE float maximum() const { return valueOf(high); }
  DEVICE float minimum() const { return valueOf(~invertedLow); }

  DEVICE Range acrossTeam(u32 team) const {
    return {teamMax(high, team), teamMax(invertedLow, team)};
  }

  DEVICE void mergeInto(Range* range, bool withMinimum = true) const {
    raiseAtomically(&range->high, high);
    if (withMinimum) raiseAtomically(&range->invertedLow, invertedLow);
  }
};

// Ranges start as zeros, and the last block to read them makes them zeros again, which saves a
// clear. The first two hold the count of those blocks.
struct RangeReader {
  u32 earlier = 0;

  // All threads call it after a barrier, before which they have used the ranges that they read.
  DEVICE explicit RangeReader(Range* ranges) {
    if (ranges && threadIndex() == 0) earlier = countAtomically(&ranges->high, 1);
  }

  DEVICE void finish(Range* ranges, u32 count, u32 blocks) const {
    if (!ranges || warpIndex() > 0 || shuffle(earlier, 0) + 1 < blocks) return;
    for (u32 i = 2 * laneIndex(); i < count; i += 2 * warpLanes) store(ranges + i, Chunk{});
  }
};
