// Writes a warp's f32 sums, in the layout of `mma`, to the c of a product.
#pragma once
#include "warp-product.cuh"

template <class Product, u32 M, u32 N>
DEVICE void storeTile(const Product& p, u32 matrix, u32 firstRow, u32 firstCol,
                      const float (&sums)[M][N][4]) {
#pragma unroll
  for (u32 i = 0; i < 2 * M; i++) {
    const u32 row = firstRow + 8 * i + quadIndex();
    if (row >= p.m) continue;
#pragma unroll
    for (u32 j = 0; j < N; j++) {
      const float* pair = sums[i / 2][j] + i % 2 * 2;
      storePair(p.c + (matrix * p.m + row) * p.n, firstCol + 8 * j + 2 * quadLane(), p.n,
                {{pair[0], pair[1]}});
    }
  }
}
