// What turns the integer sums of a product into values.
#pragma once
#include "common.cuh"

// Of one row of either side.
struct RowTerms {
  float scale, offset, scaledSum;

  DEVICE RowTerms inLane(u32 lane) const {
    return {shuffle(scale, lane), shuffle(offset, lane), shuffle(scaledSum, lane)};
  }
};

// As they lie in memory. Nothing waits for their loads until they are used.
struct StoredTerms {
  float scale, offset;
  i32 sum;

  DEVICE operator RowTerms() const { return {scale, offset, sum ? scale * sum : 0}; }
};

DEVICE StoredTerms termsOf(const float* scales, const float* offsets, const i32* sums, u32 perRow,
                           u32 row) {
  return {scales ? scales[perRow * row] : 1, offsets ? offsets[perRow * row] : 0,
          sums ? sums[row] : 0};
}

template <class Product>
DEVICE StoredTerms termsOfA(const Product& p, u32 row) {
  return termsOf(p.aScales, p.aOffsets, p.aSums, p.aPerRow, row);
}

template <class Product>
DEVICE StoredTerms termsOfB(const Product& p, u32 row) {
  return termsOf(p.bScales, p.bOffsets, p.bSums, p.bPerRow, row);
}

DEVICE float valueOf(float sum, RowTerms a, RowTerms b, float depth) {
  // Each rounding is spelt out, so that all kernels give the same bits.
  const float ofOffsets =
      fmaf(a.scaledSum, b.offset, a.offset * fmaf(depth, b.offset, b.scaledSum));
  return fmaf(sum * a.scale, b.scale, ofOffsets);
}
