// The smmf-step op. The step leaves partial sums of both moments, which the reduce kernel adds up.
#include "fields.cuh"
#include "gate.cuh"

struct Smmf {
  float* param;
  const float* grad;
  const float* gate;
  u32* signs;  // Null without a first moment, as is all that starts with m.
  const float* mRows;
  const float* mCols;
  const float* vRows;
  const float* vCols;
  float* mRowSums;  // [tiles across, rows]
  float* vRowSums;
  float* mColSums;  // [tiles down, cols]
  float* vColSums;
  u32 rows;
  u32 cols;
  u32 tileRows;
  u32 safeguards;
  float beta1;
  float gain1;
  float beta2;
  float gain2;
  float coupledDecay;
  float decay;
  float stepSize;
  float rootCorrection;  // Unused: SMMF corrects no bias.
  float eps;
  float slope;
};

DEVICE void writeSigns(const Smmf& p, Run run, u32 signs) {
  if (p.cols % 8 == 0) {
    reinterpret_cast<u8*>(p.signs)[run.first / 8] = signs;
  } else {
    writeBits(p.signs, run.first, run.count, signs);
  }
}

// A warp takes a tile of 256 columns, and keeps their factors and sums in registers.
KERNEL(smmfStep, Smmf, 128) {
  u32 down = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  const u32 across = takeCoordinate(down, divideUp(p.cols, 8 * warpLanes));
  if (down * p.tileRows >= p.rows || isShut(p.gate)) return;
  const Rates r = ratesOf(p);
  const Octet cols = octetAt(8 * (across * warpLanes + laneIndex()), p.cols);
  const Eight<float> mCols = p.signs ? cols.read(p.mCols) : Eight<float>{};
  const Eight<float> vCols = cols.read(p.vCols);
  Eight<float> mSums = {}, vSums = {};
#pragma unroll 1
  for (u32 row = down * p.tileRows; row < lesser(p.rows, (down + 1) * p.tileRows); row++) {
    const Run run{row * p.cols + cols.first, cols.count};
    const bool hasSigns = p.signs && run.count > 0;
    const u32 oldSigns = hasSigns ? readBits(p.signs, run.first, run.count) : 0;
    const float mRow = p.signs ? r.beta1 * p.mRows[row] : 0, vRow = r.beta2 * p.vRows[row];
    const Eight<float> grad = run.read(p.grad);
    Eight<float> w = run.read(p.param);
    float mSum = 0, vSum = 0;
    u32 signs = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      const float g = fmaf(p.coupledDecay, w.at[i], grad.at[i]);
      const float m =
          p.signs ? fmaf(oldSigns >> i & 1 ? mRow : -mRow, mCols.at[i], r.gain1 * g) : g;
      const float v = fmaf(vRow, vCols.at[i], r.gain2 * g * g);
      const float direction = p.safeguards && g == 0 ? 0 : bounded(m, fastSqrt(v) + p.eps, r);
      w.at[i] = fmaf(p.decay, w.at[i], -r.stepSize * direction);
      signs |= u32(m > 0) << i;
      mSums.at[i] += fabsf(m);
      vSums.at[i] += v;
      mSum += fabsf(m);
      vSum += v;
    }
    run.write(p.param, w);
    if (hasSigns) writeSigns(p, run, signs);
    mSum = teamSum(mSum, warpLanes);
    vSum = teamSum(vSum, warpLanes);
    if (laneIndex() > 0) continue;
    if (p.signs) p.mRowSums[across * p.rows + row] = mSum;
    p.vRowSums[across * p.rows + row] = vSum;
  }
  const Run sums{down * p.cols + cols.first, cols.count};
  if (p.signs) sums.write(p.mColSums, mSums);
  sums.write(p.vColSums, vSums);
}

struct Factors {
  const float* gate;
  float* rowFactors[2];  // The second of each may be null.
  float* colFactors[2];
  const float* rowSums[2];
  const float* colSums[2];
  const float* totals[2];
  u32 rows;
  u32 cols;
};

KERNEL(storeFactors, Factors, 256) {
  if (isShut(p.gate)) return;
  const u32 index = globalIndex();
#pragma unroll
  for (u32 moment = 0; moment < 2; moment++) {
    if (!p.totals[moment]) return;
    if (index < p.rows) p.rowFactors[moment][index] = p.rowSums[moment][index];
    if (index >= p.cols) continue;
    const float total = *p.totals[moment];
    p.colFactors[moment][index] = total < smallestNormal ? 0 : p.colSums[moment][index] / total;
  }
}
