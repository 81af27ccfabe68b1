// Products of one row or a few, which wait for memory. A block takes 16 or 32 rows of b where they
// lie, straight into registers, and its warps share the depth: a multiple of 32.
#include "few-rows.cuh"

struct FewRows {
  const void* a;
  const Chunk* b;
  const float* aScales;  // Each of these four may be null.
  const float* bScales;
  const float* bOffsets;
  const float* bias;  // [n], added to f32 results.
  u32* c;
  u32 m;
  u32 n;
  u32 k;
  u32 aBits;
  u32 toFloat;  // Whether sums of whole rows of codes become f32.
  Divisor aBlock;
  Divisor bBlock;
  Divisor rowGroups;
  Divisor colGroups;
};

constexpr u32 maxWarps = 16;

template <u32 Bits>
DEVICE u32 resultOf(const FewRows& p, float sum, u32, u32, u32 col) {
  return bitsOf(p.bias ? sum + p.bias[col] : sum);
}

template <u32 Bits>
DEVICE u32 resultOf(const FewRows& p, i32 sum, u32 matrix, u32 row, u32 col) {
  sum >>= 16 - Bits - p.aBits;
  if (!p.toFloat) return sum;
  const float aScale = p.aScales ? p.aScales[p.aBlock.quotientOf(row * p.k)] : 1;
  const float bScale = p.bScales ? p.bScales[p.bBlock.quotientOf((matrix * p.n + col) * p.k)] : 1;
  return resultOf<Bits>(p, fmaf(sum * aScale, bScale, 0), matrix, row, col);
}

// A warp asks for `Steps` steps of b before it uses the first.
template <class Product, u32 Steps>
DEVICE void multiplyFewRows(const FewRows& p) {
  constexpr u32 rows = Product::rows, lines = Product::lines, cols = 8 * lines;
  constexpr u32 perChunk = Product::perChunk;
  u32 matrix = blockIndex();
  const u32 firstRow = takeCoordinate(matrix, p.rowGroups) * rows;
  const u32 firstCol = takeCoordinate(matrix, p.colGroups) * cols;
  const LeftRows a{p.a,
                   p.aScales,
                   p.aBlock,
                   p.aBits,
                   p.k,
                   matrix * p.m + firstRow,
                   rows == 1 ? 1 : lesser(rows, p.m - firstRow)};
  const u32 warps = blockThreads() / warpLanes, chunks = p.k / perChunk;
  u32 starts[lines];
#pragma unroll
  for (u32 line = 0; line < lines; line++)
    starts[line] = (matrix * p.n + lesser(firstCol + 8 * line + quadIndex(), p.n - 1)) * chunks;

  Product product = {};
#pragma unroll 1
  for (u32 first = 4 * shuffle(warpIndex(), 0); first < chunks; first += 4 * warps * Steps) {
    ScaledChunk b[Steps][lines];
#pragma unroll
    for (u32 i = 0; i < Steps * lines; i++) {
      const u32 chunk = first + 4 * warps * (i / lines) + quadLane(),
                at = starts[i % lines] + chunk;
      const u32 block = p.bBlock.quotientOf(at * perChunk);
      const bool present = chunk < chunks, scaled = present && Product::scaled;
      b[i / lines][i % lines] = {present ? load<Chunk>(p.b + at) : Chunk{},
                                 scaled ? p.bScales[block] : 0,
                                 scaled && p.bOffsets ? p.bOffsets[block] : 0};
    }
#pragma unroll
    for (u32 step = 0; step < Steps; step++) {
      const u32 chunk = first + 4 * warps * step;
      if (step == 0 || !Product::skipsEmptySteps || chunk < chunks)
        product.add(a, b[step], chunk * perChunk, p.bOffsets);
    }
  }

  struct Sums {
    typename Product::Sum ofWarp[maxWarps][rows][cols];
  };
  Sums& sums = shared<Sums>();
  product.write(sums.ofWarp[warpIndex()]);
  syncBlock();
  for (u32 i = threadIndex(); i < a.count * cols; i += blockThreads()) {
    const u32 row = a.first + i / cols, col = firstCol + i % cols;
    if (col >= p.n) continue;
    typename Product::Sum sum = 0;
#pragma unroll
    for (u32 warp = 0; warp < maxWarps; warp++)
      sum += warp < warps ? sums.ofWarp[warp][i / cols][i % cols] : 0;
    p.c[row * p.n + col] = resultOf<Product::bits>(p, sum, matrix, row, col);
  }
}

// The number in a name is the bits of an element of b.
KERNEL(oneRowFloats32, FewRows, 512, 2) { multiplyFewRows<FloatsOnLanes<32, 1, 2>, 4>(p); }
KERNEL(oneRowFloats16, FewRows, 512, 2) { multiplyFewRows<FloatsOnLanes<16, 1, 2>, 4>(p); }
KERNEL(oneRowFloats8, FewRows, 512, 1) { multiplyFewRows<FloatsOnLanes<8, 1, 2>, 4>(p); }
KERNEL(oneRowFloats4, FewRows, 512, 1) { multiplyFewRows<FloatsOnLanes<4, 1, 2>, 2>(p); }
KERNEL(fewRowsFloats32, FewRows, 384, 1) { multiplyFewRows<FloatsOnLanes<32, 16, 4>, 2>(p); }
KERNEL(fewRowsFloats16, FewRows, 384, 1) { multiplyFewRows<FewFloats<16>, 4>(p); }
KERNEL(fewRowsFloats8, FewRows, 384, 1) { multiplyFewRows<FewFloats<8>, 2>(p); }
KERNEL(fewRowsFloats4, FewRows, 384, 1) { multiplyFewRows<FewFloats<4>, 2>(p); }
KERNEL(fewRowsCodes8, FewRows, 512, 1) { multiplyFewRows<FewCodes<8>, 4>(p); }
KERNEL(fewRowsCodes4, FewRows, 512, 1) { multiplyFewRows<FewCodes<4>, 4>(p); }
KERNEL(fewRowsBlocks8, FewRows, 512, 1) { multiplyFewRows<FewBlocks<8>, 4>(p); }
KERNEL(fewRowsBlocks4, FewRows, 512, 1) { multiplyFewRows<FewBlocks<4>, 2>(p); }
