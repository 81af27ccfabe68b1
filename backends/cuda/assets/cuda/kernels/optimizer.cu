// The optimizer-step op: one pass that decodes, updates and encodes in registers. There is a kernel
// for each kind of state; the rule and the types of weights and gradients are uniform branches.
#include "gate.cuh"
#include "halves.cuh"
#include "moments.cuh"

struct Step {
  void* param;
  void* correction;  // Null unless the weights are split.
  const void* grad;
  const float* gate;
  void* m;
  void* v;  // Null but for adamw.
  void* mScales;
  void* vScales;
  const float* mTable;
  const float* vTable;
  const float* rowFactors;  // Null unless the rule has factors.
  const float* colFactors;
  const float* mMaxima;  // These five are for the polar states,
  const float* vMaxima;
  float* mFreshScales;
  float* vFreshScales;
  const float* scaleTable;
  u32* newMaxima;  // and these four for rank1. Zeroed, and laid out as vScales.
  u32 shape[5];
  u32 axes;
  u32 firstColSlot;
  u32 rows;  // The last two axes.
  u32 cols;
  u32 length;
  u32 rule;
  u32 gradIs16Bit;
  u32 gradIsBf16;
  u32 isBf16;
  u32 correctionBits;
  u32 halfScales;
  u32 varianceFloor;
  u32 safeguards;
  u32 pairBits;
  float coupledDecay;
  float momentumGain;
  float gradGain;
  float beta1;
  float gain1;
  float beta2;
  float gain2;
  float decay;
  float stepSize;
  float rootCorrection;
  float eps;
  float slope;
  float idleGain;
  float idleLevel;
};

// In the order of the host's list.
enum class Rule { adamw, sgd, lion, factored, adafactor };

// Rank1 sees the tensor as rows of its last axis. Visits a row's slot on each of the other axes.
template <class Visit>
DEVICE void forEachRowSlot(const Step& p, u32 row, Visit visit) {
  u32 firstSlot = p.firstColSlot;
#pragma unroll 1
  for (u32 axis = p.axes - 1; axis-- > 1;) {
    firstSlot -= p.shape[axis];
    visit(firstSlot + takeCoordinate(row, p.shape[axis]));
  }
  visit(row);
}

DEVICE float rowScale(const Step& p, const float* maxima, u32 row) {
  float least = floatOf(infinityBits);
  forEachRowSlot(p, row, [&](u32 slot) { least = minOrNan(least, maxima[slot]); });
  return least;
}

struct Rank1Moment {
  const Step& p;
  const CodeTable& table;

  DEVICE Eight<float> scalesOf(Octet octet, const void* slots) const {
    const auto* maxima = static_cast<const float*>(slots);
    u32 row = octet.first;
    u32 col = takeCoordinate(row, p.cols);
    float ofRow = 0;
    return eightOf<float>([&](u32 i) {
      if (i >= octet.count) return 0.0f;
      if (i == 0 || col == 0) ofRow = rowScale(p, maxima, row++);
      const float scale = minOrNan(ofRow, maxima[p.firstColSlot + col]);
      if (++col == p.cols) col = 0;
      return scale;
    });
  }

  DEVICE Eight<float> read(Octet octet) const {
    const Eight<u32> stored = octet.readCodes(static_cast<u8*>(p.v), 4);
    const Eight<float> scales = scalesOf(octet, p.vScales);
    return eightOf<float>([&](u32 i) { return table.values[stored.at[i]] * scales.at[i]; });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const Eight<float> scales = scalesOf(octet, p.newMaxima);
    const auto codeOf = [&](u32 i) {
      return table.nearest(scales.at[i] > 0 ? fastDivide(fresh.at[i], scales.at[i]) : 0, 4);
    };
    octet.writeCodes(static_cast<u8*>(p.v), 4, eightOf<u32>(codeOf));
  }
};

// Spelt out, so that both passes of rank1 round alike.
DEVICE float secondMoment(const Rates& r, float old, float grad) {
  return fmaf(r.gain2 * grad, grad, r.beta2 * old);
}

DEVICE Eight<float> readGrad(const Step& p, Octet octet) {
  if (!p.gradIs16Bit) return octet.read(static_cast<const float*>(p.grad));
  const Eight<u16> halves = octet.read(static_cast<const u16*>(p.grad));
  return eightOf<float>([&](u32 i) { return widened(halves.at[i], p.gradIsBf16); });
}

DEVICE Eight<float> readFactors(const Step& p, Octet octet) {
  u32 row = octet.first;
  u32 col = takeCoordinate(row, p.cols), matrix = row;
  u32 rowInMatrix = takeCoordinate(matrix, p.rows);
  return eightOf<float>([&](u32 i) {
    if (i >= octet.count) return 0.0f;
    const float factor = p.rowFactors[row] * p.colFactors[matrix * p.cols + col];
    if (++col == p.cols) {
      col = 0;
      row++;
      if (++rowInMatrix == p.rows) {
        rowInMatrix = 0;
        matrix++;
      }
    }
    return factor;
  });
}

// The rules with one moment. Updates it, and gives the direction to step against.
DEVICE Eight<float> directionOf(const Step& p, const Rates& r, Octet octet, const Eight<float>& w,
                                const Eight<float>& grad, Eight<float>& m) {
  if (Rule(p.rule) == Rule::sgd) {
    return eightOf<float>([&](u32 i) {
      const float g = fmaf(p.coupledDecay, w.at[i], grad.at[i]);
      m.at[i] = fmaf(r.beta1, m.at[i], g);
      return fmaf(p.momentumGain, m.at[i], p.gradGain * g);
    });
  }
  if (Rule(p.rule) == Rule::lion) {
    return eightOf<float>([&](u32 i) {
      const float g = grad.at[i], blend = fmaf(r.gain1, g, r.beta1 * m.at[i]);
      m.at[i] = fmaf(r.gain2, g, r.beta2 * m.at[i]);
      return isFinite(g) ? signOf(blend) : g - g;
    });
  }
  const Eight<float> factors = readFactors(p, octet);
  const bool divides = Rule(p.rule) == Rule::factored;
  return eightOf<float>([&](u32 i) {
    m.at[i] = fmaf(r.gain1 * grad.at[i], divides ? 1 : factors.at[i], r.beta1 * m.at[i]);
    return divides ? bounded(m.at[i], factors.at[i] + p.eps, r) : m.at[i];
  });
}

template <bool OnlyAdamw = false, class First, class Second>
DEVICE void step(const Step& p, const First& first, const Second& second) {
  if (isShut(p.gate)) return;
  const Rates r = ratesOf(p);
  const Octet octet = ownOctet(p.length);
  const SplitFormat split{p.isBf16, p.correctionBits};
  const Eight<float> grad = readGrad(p, octet);
  Eight<float> w = p.correction ? split.read(octet, static_cast<u16*>(p.param), p.correction)
                                : octet.read(static_cast<float*>(p.param));
  Eight<float> m = first.read(octet), direction;
  if (p.safeguards && First::storesZero) {
    const float level = p.idleLevel * first.scaleOf(octet);
    m = eightOf<float>([&](u32 i) {
      return grad.at[i] == 0 && fabsf(m.at[i]) <= level ? p.idleGain * m.at[i] : m.at[i];
    });
  }
  if (OnlyAdamw || Rule(p.rule) == Rule::adamw) {
    Eight<float> v = second.read(octet);
    direction = eightOf<float>([&](u32 i) {
      m.at[i] = fmaf(r.gain1, grad.at[i], r.beta1 * m.at[i]);
      v.at[i] = secondMoment(r, v.at[i], grad.at[i]);
      return bounded(m.at[i], fmaf(fastSqrt(v.at[i]), r.rootCorrection, p.eps), r);
    });
    second.write(octet, v);
  } else {
    direction = directionOf(p, r, octet, w, grad, m);
  }
  if (p.safeguards && !First::storesZero) {
    direction = eightOf<float>([&](u32 i) { return grad.at[i] == 0 ? 0 : direction.at[i]; });
  }
  w = eightOf<float>([&](u32 i) { return fmaf(p.decay, w.at[i], -r.stepSize * direction.at[i]); });
  if (p.correction) {
    split.write(octet, static_cast<u16*>(p.param), p.correction, w);
  } else {
    octet.write(static_cast<float*>(p.param), w);
  }
  first.write(octet, m);
}

template <u32 Bits, u32 Block>
DEVICE void stepInBlocks(const Step& p) {
  const MomentTables& tables = sharedMomentTables(p.mTable, p.vTable, Bits);
  using Moment = TableMoment<Bits, Block>;
  step<Bits == 8>(p, Moment{p.m, {p.mScales}, tables.m, 0},
                  Moment{p.v, {p.vScales}, tables.v, Bits == 8 ? p.varianceFloor : 0});
}

KERNEL(stepF32, Step, 256) { step(p, PlainMoment{p.m}, PlainMoment{p.v}); }
KERNEL(stepBlock8, Step, 256) { stepInBlocks<8, 256>(p); }
KERNEL(stepBlock4, Step, 256, 3) { stepInBlocks<4, 128>(p); }

KERNEL(stepCompanded, Step, 256) {
  step(p, CompandedMoment<false>{p.m, p.mScales, p.halfScales, 0},
       CompandedMoment<true>{p.v, p.vScales, p.halfScales, p.varianceFloor});
}

KERNEL(stepPolar, Step, 256) {
  auto& codebooks = shared<Vector<float, 64>>().at;
  if (threadIndex() < 2u << p.pairBits) {
    codebooks[threadIndex()] = p.mTable[threadIndex()];
    codebooks[32 + threadIndex()] = p.vTable[threadIndex()];
  }
  syncBlock();
  step(p,
       PolarMoment{p.m,
                   {p.mScales},
                   p.mMaxima,
                   {p.mFreshScales},
                   p.scaleTable,
                   codebooks,
                   p.pairBits,
                   p.length},
       PolarMoment{p.v,
                   {p.vScales},
                   p.vMaxima,
                   {p.vFreshScales},
                   p.scaleTable,
                   codebooks + 32,
                   p.pairBits,
                   p.length});
}

struct PolarScales {
  const float* gate;
  const float* fresh;
  const float* scaleTable;
  u8* scales;
  float* maxima;
  u32 blocks;
};

// Runs after stepPolar, for each moment. A block of threads encodes the scales under one maximum.
KERNEL(encodePolarScales, PolarScales, 256) {
  if (isShut(p.gate)) return;
  const u32 block = globalIndex();
  const float scale = block < p.blocks ? p.fresh[block] : 0;
  const float maximum = floatOf(teamMax(magnitudeBits(scale), PolarMoment::blocksPerMaximum));
  if (threadIndex() == 0) p.maxima[blockIndex()] = maximum;
  if (block >= p.blocks) return;
  const u32 code = rankOf(scale * inverseOf(maximum), p.scaleTable + 256, 8);
  p.scales[block] = greater(code, u32(scale > 0));
}

KERNEL(stepRank1, Step, 256, 3) {
  const MomentTables& tables = sharedMomentTables(p.mTable, p.vTable, 4);
  step<true>(p, TableMoment<4, 128>{p.m, {p.mScales}, tables.m, 0}, Rank1Moment{p, tables.v});
}

// Runs before stepRank1, which needs the maxima of the v that it is about to compute. A warp takes
// 32 rows of 128 columns and keeps the columns' maxima in registers, so atomics are rare.
KERNEL(measureRank1, Step, 256) {
  constexpr u32 tileRows = 32, laneCols = 4;
  const CodeTable& table = sharedMomentTables(p.mTable, p.vTable, 4).v;
  const auto* oldMaxima = static_cast<const float*>(p.vScales);
  if (isShut(p.gate)) {
    // The host copies the new maxima over the old ones in any case.
    for (u32 slot = threadIndex(); blockIndex() == 0 && slot < p.firstColSlot + p.cols;
         slot += blockThreads()) {
      p.newMaxima[slot] = static_cast<const u32*>(p.vScales)[slot];
    }
    return;
  }
  const Rates r = ratesOf(p);
  const u32 rows = p.length / p.cols;
  u32 tile = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  const u32 tileCols = laneCols * warpLanes;
  const u32 firstCol = takeCoordinate(tile, divideUp(p.cols, tileCols)) * tileCols + laneIndex();
  u32 colMaxima[laneCols] = {};
  for (u32 row = tile * tileRows; row < lesser(rows, (tile + 1) * tileRows); row++) {
    const float ofRow = rowScale(p, oldMaxima, row);
    u32 rowMaximum = 0;
#pragma unroll
    for (u32 i = 0; i < laneCols; i++) {
      const u32 col = firstCol + i * warpLanes, index = row * p.cols + col;
      if (col >= p.cols) continue;
      const u32 code = (static_cast<u8*>(p.v)[index / 2] >> (index % 2 * 4)) & 15;
      const float old = table.values[code] * minOrNan(ofRow, oldMaxima[p.firstColSlot + col]);
      const float grad = p.gradIs16Bit
                             ? widened(static_cast<const u16*>(p.grad)[index], p.gradIsBf16)
                             : static_cast<const float*>(p.grad)[index];
      const u32 fresh = magnitudeBits(storedScale(secondMoment(r, old, grad)));
      rowMaximum = greater(rowMaximum, fresh);
      colMaxima[i] = greater(colMaxima[i], fresh);
    }
    rowMaximum = teamMax(rowMaximum, warpLanes);
    if (laneIndex() == 0) {
      forEachRowSlot(p, row, [&](u32 slot) { raiseAtomically(p.newMaxima + slot, rowMaximum); });
    }
  }
#pragma unroll
  for (u32 i = 0; i < laneCols; i++) {
    const u32 slot = p.firstColSlot + firstCol + i * warpLanes;
    if (colMaxima[i] > 0) raiseAtomically(p.newMaxima + slot, colMaxima[i]);
  }
}
