// The cache-append op, with a warp for each token of each head.
#include "codes.cuh"
#include "half-scale.cuh"

struct CacheAppend {
  const float* keys;
  const float* values;
  const float* meanKey;
  i8* k;
  void* v;
  float* kScales;
  float* vScales;
  u32 rows;
  u32 capacity;
  u32 dim;
  u32 valueDim;
  u32 start;
  u32 hasHalves;
  u32 leastField;
  u32 mostField;
  Divisor tokens;
};

DEVICE i8 codeOf(float scaled) { return clamp(roundToEven(scaled), -127, 127); }

KERNEL(cacheAppend, CacheAppend, 128) {
  const u32 row = blockIndex() * 4 + warpIndex();
  if (row >= p.rows) return;
  u32 head = row;
  const u32 token = takeCoordinate(head, p.tokens), slot = head * p.capacity + p.start + token;
  const auto keyAt = [&](u32 i) {
    return loadReadOnly(p.keys + row * p.dim + i) - loadReadOnly(p.meanKey + head * p.dim + i);
  };
  const auto valueAt = [&](u32 i) { return loadReadOnly(p.values + row * p.valueDim + i); };

  // Four loads of each side are under way at once, since a step of decoding waits for them.
  u32 largestKey = 0, largestValue = 0;
#pragma unroll 1
  for (u32 first = laneIndex(); first < greater(p.dim, p.valueDim); first += 4 * warpLanes) {
#pragma unroll
    for (u32 i = first, turn = 0; turn < 4; i += warpLanes, turn++) {
      largestKey = greater(largestKey, magnitudeBits(keyAt(lesser(i, p.dim - 1))));
      largestValue = greater(largestValue, magnitudeBits(valueAt(lesser(i, p.valueDim - 1))));
    }
  }
  largestKey = teamMax(largestKey, warpLanes);
  largestValue = teamMax(largestValue, warpLanes);

  const float keyScale = storedScale(floatOf(largestKey) / 127), inverse = inverseOf(keyScale);
  const HalfScale halves = halfScaleOf(largestValue, p.leastField, p.mostField);
  if (laneIndex() == 0) {
    p.kScales[slot] = p.hasHalves ? keyScale : keyScale + 0 * floatOf(largestValue);
    if (p.hasHalves) p.vScales[slot] = halves.scale;
  }
  for (u32 i = laneIndex(); i < p.dim; i += warpLanes)
    p.k[slot * p.dim + i] = codeOf(keyAt(i) * inverse);
  for (u32 i = laneIndex(); i < p.valueDim; i += warpLanes) {
    const u32 at = slot * p.valueDim + i;
    if (p.hasHalves) {
      static_cast<u16*>(p.v)[at] = toHalf(valueAt(i) * halves.inverse);
    } else {
      const float scale = loadReadOnly(p.vScales + head * p.valueDim + i);
      static_cast<i8*>(p.v)[at] = codeOf(fastDivide(valueAt(i), scale));
    }
  }
}
