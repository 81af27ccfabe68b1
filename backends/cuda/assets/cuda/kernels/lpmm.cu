// The linear-encode, linear-decode and lpmm-step ops. A block takes one group of 2048 elements.
// Its threads all read an old scale before the barrier in `groupScale`, and one writes after it.
#include "codes.cuh"
#include "fields.cuh"
#include "gate.cuh"

constexpr u32 groupThreads = 256;

struct Rounding {
  u32 stochastic, key0, key1;

  DEVICE float uniformAt(u32 index) const { return randomUniform(key0, key1, index); }
};

DEVICE float groupScale(Octet octet, const Eight<float>& values, float* scales) {
  const float scale = storedScale(teamMagnitude(octet, values, groupThreads));
  if (threadIndex() == 0) scales[blockIndex()] = scale;
  return scale;
}

DEVICE i32 topCode(u32 bits) { return (1 << (bits - 1)) - 1; }

DEVICE Eight<float> readLinear(Octet octet, const u8* codes, const float* scales, u32 bits) {
  const Eight<u32> fields = bits == 8    ? octet.readCodes(codes, 8)
                            : bits == 10 ? readStraddling<10>(octet, codes)
                                         : readStraddling<12>(octet, codes);
  const float scale = scales[blockIndex()], step = 1.0f / topCode(bits);
  return eightOf<float>([&](u32 i) { return (i32(fields.at[i]) - topCode(bits)) * step * scale; });
}

DEVICE void writeLinear(Octet octet, u8* codes, float* scales, u32 bits, Rounding rounding,
                        const Eight<float>& values) {
  const float scale = groupScale(octet, values, scales);
  const i32 top = topCode(bits);
  const auto fields = eightOf<u32>([&](u32 i) {
    // The exact quotient keeps a group's largest element on the top code.
    const float z = scale > 0 ? multiplyUnfused(values.at[i] / scale, top) : 0;
    if (!rounding.stochastic) return roundToEven(z) + top;
    return roundDown(z) + (rounding.uniformAt(octet.first + i) < z - floorf(z)) + top;
  });
  if (bits == 8) return octet.writeCodes(codes, 8, fields);
  if (bits == 10) return writeStraddling<10>(octet, codes, fields);
  writeStraddling<12>(octet, codes, fields);
}

struct Linear {
  const float* x;
  float* y;
  u8* codes;
  float* scales;
  u32 length;
  u32 bits;
  u32 accumulate;
  u32 stochastic;
  u32 key[2];
};

KERNEL(linearEncode, Linear, 256) {
  const Octet octet = ownOctet(p.length);
  Eight<float> values = octet.read(p.x);
  if (p.accumulate) {
    const Eight<float> held = readLinear(octet, p.codes, p.scales, p.bits);
    values = eightOf<float>([&](u32 i) { return held.at[i] + values.at[i]; });
  }
  writeLinear(octet, p.codes, p.scales, p.bits, {p.stochastic, p.key[0], p.key[1]}, values);
}

KERNEL(linearDecode, Linear, 256) {
  const Octet octet = ownOctet(p.length);
  octet.write(p.y, readLinear(octet, p.codes, p.scales, p.bits));
}

struct Lpmm {
  u8* param;
  float* paramScales;
  const u8* grad;
  float* gradScales;
  const float* gate;
  u8* m;
  float* mScales;
  u8* v;  // Null for sgd.
  float* vScales;
  const float* mTable;
  const float* vTable;
  u32 length;
  u32 bits;
  u32 stochastic;
  u32 safeguards;
  u32 wKey[2];
  u32 mKey[2];
  u32 vKey[2];
  float gradGain;
  float beta1;
  float gain1;
  float beta2;
  float gain2;
  float coupledDecay;
  float decay;
  float stepSize;
  float rootCorrection;
  float eps;
  float slope;
};

struct GroupMoment {
  u8* codes;
  float* scales;
  const CodeTable& table;
  Rounding rounding;

  DEVICE Eight<float> read(Octet octet) const {
    return table.decode(octet.readCodes(codes, 8), scales[blockIndex()]);
  }

  // Gives what was stored. A positive value gets at least the code `floor`.
  DEVICE Eight<float> write(Octet octet, const Eight<float>& fresh, u32 floor) const {
    const float scale = groupScale(octet, fresh, scales), inverse = inverseOf(scale);
    const auto stored = eightOf<u32>([&](u32 i) {
      const float scaled = fresh.at[i] * inverse;
      const u32 code = rounding.stochastic
                           ? table.stochastic(scaled, 8, rounding.uniformAt(octet.first + i))
                           : table.nearest(scaled, 8);
      return greater(code, fresh.at[i] > 0 && scale > 0 ? floor : 0);
    });
    octet.writeCodes(codes, 8, stored);
    return table.decode(stored, scale);
  }
};

KERNEL(lpmmStep, Lpmm, 256) {
  if (isShut(p.gate) || !isFinite(p.gradScales[blockIndex()])) return;
  const Rates r = ratesOf(p);
  const MomentTables& tables = sharedMomentTables(p.mTable, p.vTable, 8);
  const GroupMoment first{p.m, p.mScales, tables.m, {p.stochastic, p.mKey[0], p.mKey[1]}};
  const GroupMoment second{p.v, p.vScales, tables.v, {p.stochastic, p.vKey[0], p.vKey[1]}};
  const Octet octet = ownOctet(p.length);
  const Eight<float> sums = readLinear(octet, p.grad, p.gradScales, 8);
  Eight<float> w = readLinear(octet, p.param, p.paramScales, p.bits);
  Eight<float> m = first.read(octet), v = p.v ? second.read(octet) : Eight<float>{};
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    const float g = p.gradGain * sums.at[i];
    m.at[i] = fmaf(r.beta1, m.at[i], p.v ? r.gain1 * g : fmaf(p.coupledDecay, w.at[i], g));
    v.at[i] = fmaf(r.gain2 * g, g, r.beta2 * v.at[i]);
  }
  const Eight<float> storedM = first.write(octet, m, 0);
  if (p.v) second.write(octet, v, 1);
  w = eightOf<float>([&](u32 i) {
    if (!p.v) return fmaf(-r.stepSize, storedM.at[i], w.at[i]);
    const float root = fmaf(fastSqrt(v.at[i]), r.rootCorrection, p.eps);
    return fmaf(p.decay, w.at[i], -r.stepSize * bounded(m.at[i], root, r));
  });
  writeLinear(octet, p.param, p.paramScales, p.bits, {p.stochastic, p.wKey[0], p.wKey[1]}, w);
  if (threadIndex() == 0) p.gradScales[blockIndex()] = 0;
}
