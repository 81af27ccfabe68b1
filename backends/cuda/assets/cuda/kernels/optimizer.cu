// The optimizer-step op: one pass that decodes, updates and encodes in registers. The threads of a
// block of the state are neighbours in one warp, and find its scale by shuffles.
#include "bf16.cuh"
#include "codes.cuh"

struct Step {
  void* param;
  u8* correction;  // Null unless the weights are split.
  const void* grad;
  void* m;
  void* v;
  void* mScales;
  void* vScales;
  const float* mTable;
  const float* vTable;
  const u32* shape;  // From here on, for rank1 alone.
  u32* newMaxima;    // Zeroed, and laid out as vScales.
  u32 axes;
  u32 cols;
  u32 firstColSlot;
  u32 length;
  u32 gradIsBf16;
  float beta1;
  float gain1;
  float beta2;
  float gain2;
  float decay;
  float stepSize;
  float rootCorrection;
  float eps;
};

struct Tables {
  CodeTable m, v;
};

DEVICE const Tables& sharedTables(const Step& p, u32 bits) {
  Tables& tables = shared<Tables>();
  tables.m.fill(p.mTable, bits);
  tables.v.fill(p.vTable, bits);
  syncBlock();
  return tables;
}

template <u32 Block>
DEVICE float blockMagnitude(Octet octet, const Eight<float>& values) {
  u32 largest = 0;
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    if (i < octet.count) largest = greater(largest, magnitudeBits(values.at[i]));
  }
  return floatOf(teamMax(largest, Block / 8));
}

// A block's scale is read by all of its threads, and then written by the first. That is no race:
// the new scale depends, through the shuffles, on what each of them has read.
template <u32 Block, class T>
struct BlockScales {
  void* scales;

  DEVICE T read(Octet octet) const {
    return octet.count ? static_cast<T*>(scales)[octet.first / Block] : T(0);
  }
  DEVICE void write(Octet octet, T scale) const {
    if (octet.count && octet.first % Block == 0) {
      static_cast<T*>(scales)[octet.first / Block] = scale;
    }
  }
};

// Each way to store a moment has `read` and `write`.
struct PlainMoment {
  void* values;

  DEVICE Eight<float> read(Octet octet) const { return octet.read(static_cast<float*>(values)); }
  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    octet.write(static_cast<float*>(values), fresh);
  }
};

template <u32 Bits, u32 Block>
struct TableMoment {
  void* codes;
  BlockScales<Block, float> scales;
  const CodeTable& table;

  DEVICE Eight<float> read(Octet octet) const {
    const Eight<u32> stored = octet.readCodes(static_cast<u8*>(codes), Bits);
    const float scale = scales.read(octet);
    return eightOf<float>([&](u32 i) { return table.values[stored.at[i]] * scale; });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const float scale = storedScale(blockMagnitude<Block>(octet, fresh));
    const float inverse = inverseOf(scale);
    const auto codeOf = [&](u32 i) { return table.nearest(fresh.at[i] * inverse, Bits); };
    octet.writeCodes(static_cast<u8*>(codes), Bits, eightOf<u32>(codeOf));
    scales.write(octet, scale);
  }
};

// The first moment goes through a softsign, and the second through a square root.
template <bool Second>
struct CompandedMoment {
  void* codes;
  BlockScales<32, u16> scales;

  DEVICE Eight<float> read(Octet octet) const {
    const Eight<u32> stored = octet.readCodes(static_cast<u8*>(codes), 8);
    const float scale = fromHalf(scales.read(octet));
    return eightOf<float>([&](u32 i) {
      const float code = Second ? float(stored.at[i]) : float(i8(stored.at[i]));
      const float value =
          (Second ? code * (1.0f / 255) : fastDivide(code, 254 - fabsf(code))) * scale;
      return Second ? value * value : value;
    });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const auto values =
        eightOf<float>([&](u32 i) { return Second ? fastSqrt(fresh.at[i]) : fresh.at[i]; });
    const float largest = blockMagnitude<32>(octet, values);
    const float scale = largest < 1e-12f ? 1e-12f : largest;
    const float inverse = 1 / scale;
    const auto codeOf = [&](u32 i) {
      const float x = values.at[i] * inverse;
      return roundDown((Second ? 255 * x : fastDivide(254 * x, 1 + fabsf(x))) + 0.5f);
    };
    octet.writeCodes(static_cast<u8*>(codes), 8, eightOf<u32>(codeOf));
    scales.write(octet, toHalf(isFinite(scale) ? fminf(scale, 65504) : scale));
  }
};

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

// Unlike fminf, this keeps a NaN.
DEVICE float leastScale(float a, float b) { return a < b || a != a ? a : b; }

DEVICE float rowScale(const Step& p, const float* maxima, u32 row) {
  float least = floatOf(infinityBits);
  forEachRowSlot(p, row, [&](u32 slot) { least = leastScale(least, maxima[slot]); });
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
      const float scale = leastScale(ofRow, maxima[p.firstColSlot + col]);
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
DEVICE float secondMoment(const Step& p, float old, float grad) {
  return fmaf(p.gain2 * grad, grad, p.beta2 * old);
}

DEVICE Eight<float> readGrad(const Step& p, Octet octet) {
  if (!p.gradIsBf16) return octet.read(static_cast<const float*>(p.grad));
  const Eight<u16> halves = octet.read(static_cast<const u16*>(p.grad));
  return eightOf<float>([&](u32 i) { return fromBf16(halves.at[i]); });
}

template <class First, class Second>
DEVICE void adamw(const Step& p, const First& first, const Second& second) {
  const Octet octet = ownOctet(p.length);
  const Eight<float> grad = readGrad(p, octet);
  Eight<float> w = p.correction ? readSplit(octet, static_cast<u16*>(p.param), p.correction)
                                : octet.read(static_cast<float*>(p.param));
  Eight<float> m = first.read(octet);
  Eight<float> v = second.read(octet);
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    m.at[i] = fmaf(p.gain1, grad.at[i], p.beta1 * m.at[i]);
    v.at[i] = secondMoment(p, v.at[i], grad.at[i]);
    const float root = fmaf(fastSqrt(v.at[i]), p.rootCorrection, p.eps);
    w.at[i] = fmaf(p.decay, w.at[i], fastDivide(-p.stepSize * m.at[i], root));
  }
  if (p.correction) {
    writeSplit(octet, static_cast<u16*>(p.param), p.correction, w);
  } else {
    octet.write(static_cast<float*>(p.param), w);
  }
  first.write(octet, m);
  second.write(octet, v);
}

template <u32 Bits, u32 Block>
DEVICE void adamwInBlocks(const Step& p) {
  const Tables& tables = sharedTables(p, Bits);
  using Moment = TableMoment<Bits, Block>;
  adamw(p, Moment{p.m, {p.mScales}, tables.m}, Moment{p.v, {p.vScales}, tables.v});
}

KERNEL(adamwF32, Step, 256) { adamw(p, PlainMoment{p.m}, PlainMoment{p.v}); }
KERNEL(adamwBlock8, Step, 256) { adamwInBlocks<8, 256>(p); }
KERNEL(adamwBlock4, Step, 256) { adamwInBlocks<4, 128>(p); }

KERNEL(adamwCompanded, Step, 256) {
  adamw(p, CompandedMoment<false>{p.m, {p.mScales}}, CompandedMoment<true>{p.v, {p.vScales}});
}

KERNEL(adamwRank1, Step, 256, 3) {
  const Tables& tables = sharedTables(p, 4);
  adamw(p, TableMoment<4, 128>{p.m, {p.mScales}, tables.m}, Rank1Moment{p, tables.v});
}

// Runs before adamwRank1, which needs the maxima of the v that it is about to compute. A warp takes
// 32 rows of 128 columns and keeps the columns' maxima in registers, so atomics are rare.
KERNEL(measureRank1, Step, 256) {
  constexpr u32 tileRows = 32, laneCols = 4;
  const CodeTable& table = sharedTables(p, 4).v;
  const auto* oldMaxima = static_cast<const float*>(p.vScales);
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
      const float old = table.values[code] * leastScale(ofRow, oldMaxima[p.firstColSlot + col]);
      const float grad = p.gradIsBf16 ? fromBf16(static_cast<const u16*>(p.grad)[index])
                                      : static_cast<const float*>(p.grad)[index];
      const u32 fresh = magnitudeBits(storedScale(secondMoment(p, old, grad)));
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
