// The optimizer-step and optimizer-step-list ops. There is a `step` kernel for each kind of state,
// in which the rule and the types are uniform branches, and an `adamw` kernel for each usual case.
#include "moments.cuh"
#include "rank1.cuh"
#include "tensor-list.cuh"
#include "update.cuh"

// As the host's `extentOf` lays it out.
struct Extent {
  u32 length;
  u32 firstScratch;
  Rank1Layout layout;
};

struct Step {
  void* param;  // A list has these nine in `table`, for one member after another.
  void* correction;
  const void* grad;
  void* m;
  void* v;
  void* mScales;
  void* vScales;
  float* mMaxima;
  float* vMaxima;
  i64* table;  // Null for one tensor.
  const u32* firstBlocks;
  const Extent* extents;
  const float* gate;
  const float* gradFactor;
  const float* rowFactors;
  const float* colFactors;
  const float* mTable;
  const float* vTable;
  const float* scaleTable;
  float* scratch;  // The new maxima of rank1, zeroed. Or the new polar scales: m's, then v's.
  Numbers* held;
  u32 members;
  u32 length;
  u32 tile;  // The elements of a block of threads.
  u32 rows;
  u32 cols;
  u32 rule;
  u32 gradIs16Bit;
  u32 gradIsBf16;
  u32 isSplit;
  u32 isBf16;
  u32 correctionBits;
  u32 halfScales;
  u32 varianceFloor;
  u32 safeguards;
  u32 pairBits;
  u32 bringsScalars;  // If 0, `held` has those below. Otherwise this launch leaves them there.
  float stepSize;
  float rootCorrection;
  float slope;
  float beta1;
  float gain1;
  float beta2;
  float gain2;
  float coupledDecay;
  float momentumGain;
  float gradGain;
  float decay;
  float eps;
  float idleGain;
  float idleLevel;
};

// The tensor of this block of threads.
struct Member : ListPlace {
  void *param, *correction;
  const void* grad;
  void *m, *v, *mScales, *vScales;
  float *mMaxima, *vMaxima;
  u32 length;
  const float* gate;
};

DEVICE Member memberOf(const Step& p) {
  const ListPlace place =
      p.table ? ownListPlace(p.firstBlocks, p.members) : ListPlace{0, blockIndex()};
  // As distances from one parameter, both kinds of address are known to be in global memory.
  u8* origin = p.table ? reinterpret_cast<u8*>(p.table) : reinterpret_cast<u8*>(p.held);
  const auto at = [&](u32 i, const void* own) {
    const i64 distance = p.table ? p.table[9 * place.member + i] : i64(own) - i64(origin);
    return reinterpret_cast<float*>(origin + distance);
  };
  return {place,
          at(0, p.param),
          at(1, p.correction),
          at(2, p.grad),
          at(3, p.m),
          at(4, p.v),
          at(5, p.mScales),
          at(6, p.vScales),
          at(7, p.mMaxima),
          at(8, p.vMaxima),
          p.table ? p.extents[place.member].length : p.length,
          p.gate ? p.gate + 8 * place.member : nullptr};
}

DEVICE Numbers numbersOf(const Step& p, const float* gate) {
  Numbers n = {{p.stepSize, p.rootCorrection, p.slope, p.beta1, p.gain1, p.beta2, p.gain2},
               p.coupledDecay,
               p.momentumGain,
               p.gradGain,
               p.decay,
               p.eps,
               p.idleGain,
               p.idleLevel};
  if (!p.bringsScalars) {
    n = *p.held;
  } else if (globalIndex() == 0) {
    *p.held = n;
  }
  if (gate) static_cast<Rates&>(n) = ratesIn(gate, p.safeguards);
  return n;
}

// What a kernel may fix.
struct Types {
  Rule rule;
  bool gradIs16Bit, gradIsBf16, isSplit;
  SplitFormat split;
};

DEVICE Types typesOf(const Step& p) {
  return {Rule(p.rule),
          p.gradIs16Bit != 0,
          p.gradIsBf16 != 0,
          p.isSplit != 0,
          {p.isBf16, p.correctionBits}};
}

DEVICE Types adamwTypes(bool isSplit = false, bool gradIsBf16 = false) {
  return {Rule::adamw, gradIsBf16, gradIsBf16, isSplit, {true, 8}};
}

DEVICE Update updateOf(const Step& p, const Member& t, Types types) {
  return {types.rule,
          {t.param, t.correction, types.isSplit, types.split},
          {t.grad, types.gradIs16Bit, types.gradIsBf16},
          p.gradFactor,
          {p.rowFactors, p.colFactors, p.rows, p.cols},
          numbersOf(p, t.gate),
          p.safeguards != 0};
}

template <bool Tuned, class First, class Second>
DEVICE void step(const Step& p, const Member& t, Types types, const First& m, const Second& v) {
  const Update update = updateOf(p, t, types);
  const u32 start = t.block * p.tile;
  if (!isShut(t.gate)) update.run<Tuned>(start, lesser(start + p.tile, t.length), m, v);
}

template <bool Tuned>
DEVICE void f32(const Step& p, Types types) {
  const Member t = memberOf(p);
  step<Tuned>(p, t, types, PlainMoment{t.m}, PlainMoment{t.v});
}

template <bool Tuned>
DEVICE void block8(const Step& p, Types types) {
  auto& tables = shared<Vector<BucketedTable, 2>>().at;
  for (u32 i = threadIndex(); i < 2 * sizeof(BucketedTable) / sizeof(Chunk); i += blockThreads()) {
    store(reinterpret_cast<Chunk*>(tables) + i, load<Chunk>(p.mTable + 4 * i));
  }
  syncBlock();
  const Member t = memberOf(p);
  types.rule = Rule::adamw;
  step<Tuned>(
      p, t, types, TableMoment<DynamicBytes<true>, 256>{t.m, {t.mScales}, {tables[0]}},
      TableMoment<DynamicBytes<false>, 256>{t.v, {t.vScales}, {tables[1]}, p.varianceFloor != 0});
}

DEVICE TableMoment<SignedNibbles, 128> firstInNibbles(const Step& p, const Member& t) {
  return {t.m, {t.mScales}, SignedNibbles::of(p.mTable)};
}

template <bool Tuned>
DEVICE void block4(const Step& p, Types types) {
  const Member t = memberOf(p);
  step<Tuned>(p, t, types, firstInNibbles(p, t),
              TableMoment<LinearNibbles, 128>{t.v, {t.vScales}, {}});
}

template <bool Tuned>
DEVICE void companded(const Step& p, Types types, bool halfScales) {
  const Member t = memberOf(p);
  step<Tuned>(p, t, types, CompandedMoment<false>{t.m, t.mScales, halfScales},
              CompandedMoment<true>{t.v, t.vScales, halfScales, p.varianceFloor != 0});
}

template <bool Tuned>
DEVICE void rank1(const Step& p, Types types) {
  const Member t = memberOf(p);
  const Extent& extent = p.extents[t.member];
  types.rule = Rule::adamw;
  step<Tuned>(p, t, types, firstInNibbles(p, t),
              Rank1Moment{t.v, static_cast<float*>(t.vScales), p.scratch + extent.firstScratch,
                          extent.layout, Tuned});
}

// Hopper's memory needs a third block's loads in flight. Elsewhere 80 registers are too few.
#define BUSY_BLOCKS (__CUDA_ARCH__ == 900 ? 3 : 2)

KERNEL(stepF32, Step, 256, 2) { f32<false>(p, typesOf(p)); }
KERNEL(stepBlock8, Step, 256, BUSY_BLOCKS) { block8<false>(p, typesOf(p)); }
KERNEL(stepBlock4, Step, 256, BUSY_BLOCKS) { block4<false>(p, typesOf(p)); }
KERNEL(stepCompanded, Step, 256, BUSY_BLOCKS) { companded<false>(p, typesOf(p), p.halfScales); }
KERNEL(stepRank1, Step, 256, 2) { rank1<false>(p, typesOf(p)); }

KERNEL(adamwF32, Step, 256, 2) { f32<true>(p, adamwTypes()); }
KERNEL(adamwBlock8, Step, 256, 2) { block8<true>(p, adamwTypes()); }
KERNEL(adamwBlock4, Step, 256, BUSY_BLOCKS) { block4<true>(p, adamwTypes()); }
KERNEL(adamwRank1, Step, 256, BUSY_BLOCKS) { rank1<true>(p, adamwTypes()); }
KERNEL(adamwFlash, Step, 256, BUSY_BLOCKS) { companded<true>(p, adamwTypes(true), true); }
KERNEL(adamwFlashBf16, Step, 256, BUSY_BLOCKS) { companded<true>(p, adamwTypes(true, true), true); }

// Runs before the step, which needs the maxima of the v that it is about to compute. A warp takes
// `tile` rows of 256 columns and keeps the columns' maxima in registers, so atomics are rare.
KERNEL(measureRank1, Step, 256) {
  constexpr u32 warpCols = 8 * warpLanes;
  const Member t = memberOf(p);
  const Update update = updateOf(p, t, typesOf(p));
  if (isShut(t.gate)) return;
  const Rank1Layout& layout = p.extents[t.member].layout;
  const auto* maxima = static_cast<const float*>(t.vScales);
  u32* newMaxima = reinterpret_cast<u32*>(p.scratch + p.extents[t.member].firstScratch);
  const u32 cols = layout.cols;
  u32 band = t.block * (blockThreads() / warpLanes) + warpIndex();
  const u32 col = takeCoordinate(band, divideUp(cols, warpCols)) * warpCols + 8 * laneIndex();
  const Run slots{layout.firstColSlot + col, countBelow(cols, col, 8)};
  const Eight<float> ofCols = slots.read(maxima);
  const u32 endRow = lesser(t.length / cols, (band + 1) * p.tile);
  Eight<u32> colMaxima = {};
  for (u32 row = band * p.tile; row < endRow; row++) {
    const Run run{row * cols + col, slots.count};
    const Vector<u32, 1> codes{{run.count ? readBits(t.v, 4 * u64(run.first), 4 * run.count) : 0}};
    const Eight<float> grad = update.scaled(update.gradient.read(run));
    const float ofRow = layout.rowScale(maxima, row);
    u32 rowMaximum = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      const float old = LinearNibbles{}.valueOf(codes, i) * minOrNan(ofRow, ofCols.at[i]);
      const u32 fresh = i < run.count ? magnitudeBits(secondMoment(update.n, old, grad.at[i])) : 0;
      rowMaximum = greater(rowMaximum, fresh);
      colMaxima.at[i] = greater(colMaxima.at[i], fresh);
    }
    rowMaximum = teamMax(rowMaximum, warpLanes);
    if (laneIndex() == 0 && rowMaximum >= bitsOf(smallestNormal)) {
      layout.forEachRowSlot(row, [&](u32 slot) { raiseAtomically(newMaxima + slot, rowMaximum); });
    }
  }
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    if (colMaxima.at[i] >= bitsOf(smallestNormal))
      raiseAtomically(newMaxima + slots.first + i, colMaxima.at[i]);
  }
}

// Both passes decode with the old maxima, so the new ones replace them only now.
KERNEL(publishRank1, Step, 256) {
  const Member t = memberOf(p);
  const Extent& extent = p.extents[t.member];
  const u32 slot = t.block * blockThreads() + threadIndex();
  if (isShut(t.gate) || slot >= extent.layout.firstColSlot + extent.layout.cols) return;
  static_cast<float*>(t.vScales)[slot] = p.scratch[extent.firstScratch + slot];
}

DEVICE float* freshPolarScales(const Step& p, const Member& t, u32 moment) {
  return p.scratch + p.extents[t.member].firstScratch +
         moment * divideUp(t.length, PolarMoment::block);
}

KERNEL(stepPolar, Step, 256, 2) {
  auto& codebooks = shared<Vector<float, 64>>().at;
  if (threadIndex() < 2u << p.pairBits) {
    codebooks[threadIndex()] = p.mTable[threadIndex()];
    codebooks[32 + threadIndex()] = p.vTable[threadIndex()];
  }
  syncBlock();
  const Member t = memberOf(p);
  const auto momentOf = [&](u32 moment, void* codes, void* scales, const float* maxima) {
    return PolarMoment{codes,        {scales},
                       maxima,       {freshPolarScales(p, t, moment)},
                       p.scaleTable, codebooks + 32 * moment,
                       p.pairBits,   t.length};
  };
  step<false>(p, t, typesOf(p), momentOf(0, t.m, t.mScales, t.mMaxima),
              momentOf(1, t.v, t.vScales, t.vMaxima));
}

// Runs after stepPolar. A block of threads encodes the scales under one maximum of each moment.
KERNEL(encodePolarScales, Step, 256) {
  const Member t = memberOf(p);
  if (isShut(t.gate)) return;
  const u32 block = t.block * blockThreads() + threadIndex();
  const bool present = block < divideUp(t.length, PolarMoment::block);
  const auto encode = [&](u32 moment, void* scales, float* maxima) {
    const float scale = present ? freshPolarScales(p, t, moment)[block] : 0;
    const float maximum = floatOf(teamMax(magnitudeBits(scale), PolarMoment::blocksPerMaximum));
    if (threadIndex() == 0) maxima[t.block] = maximum;
    const u32 code = rankOf(scale * inverseOf(maximum), p.scaleTable + 256, 8);
    if (present) static_cast<u8*>(scales)[block] = greater(code, u32(scale > 0));
  };
  encode(0, t.mScales, t.mMaxima);
  if (Rule(p.rule) == Rule::adamw) encode(1, t.vScales, t.vMaxima);
}
