// The center op, in two passes over the same strips. No atomics, so results repeat bit for bit.
#include "columns.cuh"

struct Center {
  const float* x;
  float* y;
  float* stripSums;  // [batch, strips, cols]
  u32 rows;
  u32 cols;
  u32 stripRows;
};

DEVICE float columnSum(const ColumnStrip& strip, float value) {
  return strip.reduce(value, [](float a, float b) { return a + b; });
}

KERNEL(sumStrips, Center, 256) {
  const ColumnStrip strip(p.rows, p.cols, p.stripRows);
  float sum = 0;
  strip.forEach([&](u32 index) { sum += p.x[index]; });
  sum = columnSum(strip, sum);
  if (strip.leads()) {
    p.stripSums[(strip.matrix * strip.strips + strip.strip) * p.cols + strip.col] = sum;
  }
}

KERNEL(subtractMeans, Center, 256) {
  const ColumnStrip strip(p.rows, p.cols, p.stripRows);
  float sum = 0;
  for (u32 other = warpIndex(); other < strip.strips && strip.col < p.cols; other += stripWarps) {
    sum += p.stripSums[(strip.matrix * strip.strips + other) * p.cols + strip.col];
  }
  const float mean = columnSum(strip, sum) / p.rows;
  strip.forEach([&](u32 index) { p.y[index] = loadReadOnly(p.x + index) - mean; });
}
