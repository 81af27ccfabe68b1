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

DEVICE RowTerms termsOf(const float* scales, const float* offsets, const i32* sums, u32 perRow,
                        u32 row) {
  const float scale = scales ? scales[perRow * row] : 1;
  return {scale, offsets ? offsets[perRow * row] : 0, sums ? scale * sums[row] : 0};
}

template <class Product>
DEVICE RowTerms termsOfA(const Product& p, u32 row) {
  return termsOf(p.aScales, p.aOffsets, p.aSums, p.aPerRow, row);
}

template <class Product>
DEVICE RowTerms termsOfB(const Product& p, u32 row) {
  return termsOf(p.bScales, p.bOffsets, p.bSums, p.bPerRow, row);
}

DEVICE float valueOf(float sum, RowTerms a, RowTerms b, float depth) {
  const float ofOffsets = a.scaledSum * b.offset + a.offset * fmaf(depth, b.offset, b.scaledSum);
  return fmaf(sum * a.scale, b.scale, ofOffsets);
}
