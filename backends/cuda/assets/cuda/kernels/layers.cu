// The fused ops of a transformer's layers: rms-norm, rope, swiglu and cross-entropy.
#include "row-teams.cuh"

struct RmsNorm {
  const float* x;
  const float* weight;
  float* y;
  float* rstd;
  u32 rows;
  u32 cols;
  u32 team;
  float eps;
};

// The second pass finds the row in the cache.
KERNEL(rmsNorm, RmsNorm, 1024) {
  const RowTeam team(p.rows, p.cols, p.team);
  float squares = 0;
  team.forEach([&](Run run, u32) {
    for (const float x : run.read(p.x).at) squares = fmaf(x, x, squares);
  });
  squares = team.sum(squares);
  const float rstd = fmaf(squares, 0, fastInverse(fastSqrt(fastDivide(squares, p.cols) + p.eps)));
  if (team.leads()) p.rstd[team.row] = rstd;
  team.forEach([&](Run run, u32 col) {
    const auto x = run.read(p.x), weight = Run{col, run.count}.read(p.weight);
    run.write(p.y, eightOf<float>([&](u32 i) { return x.at[i] * rstd * weight.at[i]; }));
  });
}

struct RmsNormBackward {
  const float* x;
  const float* weight;
  const float* rstd;
  const float* dy;
  float* dx;
  float* bandSums;  // [bands, cols] of dweight
  u32 rows;
  u32 cols;
};

// A block takes a band of 8 rows: first a warp for each row, and then a thread for 8 columns.
KERNEL(rmsNormBackward, RmsNormBackward, 256) {
  constexpr u32 bandRows = 8;
  auto& means = shared<Vector<float, bandRows>>();
  const RowTeam team(p.rows, p.cols, warpLanes);
  const float ownRstd = p.rstd[lesser(team.row, p.rows - 1)];
  float along = 0;
  team.forEach([&](Run run, u32 col) {
    const auto x = run.read(p.x), dy = run.read(p.dy), weight = Run{col, run.count}.read(p.weight);
#pragma unroll
    for (u32 i = 0; i < 8; i++) along = fmaf(dy.at[i] * weight.at[i], x.at[i] * ownRstd, along);
  });
  along = teamSum(along, warpLanes);
  if (laneIndex() == 0) means.at[warpIndex()] = fastDivide(along, p.cols);
  syncBlock();
  const u32 firstRow = blockIndex() * bandRows;
  for (u32 col = 8 * threadIndex(); col < p.cols; col += 8 * blockThreads()) {
    const u32 count = countBelow(p.cols, col, 8);
    const auto weight = Run{col, count}.read(p.weight);
    Eight<float> sums = {};
#pragma unroll 2
    for (u32 row = 0; row < countBelow(p.rows, firstRow, bandRows); row++) {
      const Run run{(firstRow + row) * p.cols + col, count};
      const auto x = run.read(p.x), dy = run.read(p.dy);
      const float rstd = p.rstd[firstRow + row], mean = means.at[row];
      run.write(p.dx, eightOf<float>([&](u32 i) {
                  const float normalized = x.at[i] * rstd;
                  sums.at[i] = fmaf(normalized, dy.at[i], sums.at[i]);
                  return (dy.at[i] * weight.at[i] - normalized * mean) * rstd;
                }));
    }
    Run{blockIndex() * p.cols + col, count}.write(p.bandSums, sums);
  }
}

struct Rope {
  const float* x;
  const float* cos;
  const float* sin;
  float* y;
  u32 length;
  Divisor dim;
  Divisor tokens;
  u32 rotaryDim;
  u32 inHalves;
  u32 inQuads;  // Whether four channels have their partners in one quad.
  float sign;
  u32 start;
};

template <u32 Width>
DEVICE void rotate(const Rope& p) {
  using Values = Vector<float, Width>;
  const u32 index = globalIndex() * Width;
  if (index >= p.length) return;
  u32 rest = index;
  const u32 channel = takeCoordinate(rest, p.dim), half = p.rotaryDim / 2;
  const u32 entry = (p.start + takeCoordinate(rest, p.tokens)) * p.dim.value + channel;
  const bool rotates = channel < p.rotaryDim, swaps = rotates && !p.inHalves;
  u32 partner = swaps && Width == 1 ? channel ^ 1 : channel;
  if (rotates && p.inHalves) partner = channel < half ? channel + half : channel - half;
  const auto x = load<Values>(p.x + index), others = load<Values>(p.x + index - channel + partner);
  const auto cos = load<Values>(p.cos + entry), sin = load<Values>(p.sin + entry);
  Values y;
#pragma unroll
  for (u32 i = 0; i < Width; i++) {
    const float other = swaps ? others.at[(i ^ 1) % Width] : others.at[i];
    y.at[i] = fmaf(other, p.sign * sin.at[i], cos.at[i] * x.at[i]);
  }
  store(p.y + index, y);
}

KERNEL(rope, Rope, 256) { p.inQuads ? rotate<4>(p) : rotate<1>(p); }

struct Swiglu {
  const float* x;
  const float* up;
  const float* dy;
  float* y;
  float* dx;
  float* dup;
  u32 length;
};

constexpr float log2OfE = 1.44269504f;

DEVICE float sigmoid(float x) { return fastInverse(1 + fastExp2(-log2OfE * x)); }

KERNEL(swiglu, Swiglu, 256) {
  const Octet octet = ownOctet(p.length);
  const auto x = octet.read(p.x), up = octet.read(p.up);
  octet.write(p.y, eightOf<float>([&](u32 i) { return x.at[i] * sigmoid(x.at[i]) * up.at[i]; }));
}

KERNEL(swigluBackward, Swiglu, 256) {
  const Octet octet = ownOctet(p.length);
  const auto x = octet.read(p.x), up = octet.read(p.up), dy = octet.read(p.dy);
  const auto gate = eightOf<float>([&](u32 i) { return sigmoid(x.at[i]); });
  const auto silu = eightOf<float>([&](u32 i) { return x.at[i] * gate.at[i]; });
  octet.write(p.dup, eightOf<float>([&](u32 i) { return silu.at[i] * dy.at[i]; }));
  octet.write(p.dx, eightOf<float>([&](u32 i) {
                return fmaf(silu.at[i], 1 - gate.at[i], gate.at[i]) * up.at[i] * dy.at[i];
              }));
}

struct CrossEntropy {
  float* x;
  const float* labels;
  float* losses;
  u32 rows;
  u32 classes;
  u32 team;
  u32 gradient;
};

// Few rows are under way at once, so the later passes find theirs in the L2 cache.
KERNEL(crossEntropy, CrossEntropy, 1024) {
  const RowTeam team(p.rows, p.classes, p.team);
  const float label = p.labels[lesser(team.row, p.rows - 1)];
  const bool isClass = label >= 0 && label < p.classes && label == floorf(label);
  const u32 target = isClass ? u32(label) : ~0u;
  // Read before any member can overwrite it.
  const float picked = isClass ? p.x[team.first + target] : floatOf(~0u);
  const auto forEachLogit = [&](auto visit) {
    team.forEach([&](Run run, u32) {
      const auto x = run.read(p.x);
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        if (i < run.count) visit(x.at[i]);
      }
    });
  };
  float largest = -floatOf(infinityBits), total = 0;
  forEachLogit([&](float x) { largest = fmaxf(largest, x); });
  largest = team.reduce(largest, [](float a, float b) { return fmaxf(a, b); });
  const auto weightOf = [&](float x) { return fastExp2(log2OfE * (x - largest)); };
  forEachLogit([&](float x) { total += weightOf(x); });
  total = team.sum(total);
  if (team.leads()) p.losses[team.row] = label < 0 ? 0 : logf(total) - (picked - largest);
  if (!p.gradient) return;
  const float inverse = fastInverse(total);
  team.forEach([&](Run run, u32 col) {
    const auto x = run.read(p.x);
    run.write(p.x, eightOf<float>([&](u32 i) {
                return label < 0 ? 0 : weightOf(x.at[i]) * inverse - (col + i == target);
              }));
  });
}
