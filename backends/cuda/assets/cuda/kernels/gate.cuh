// The gate of an optimizer's step: null, or whether it is taken and the scalars that depend on
// that.
#pragma once
#include "common.cuh"

DEVICE bool isShut(const float* gate) { return gate && gate[0] == 0; }

struct Rates {
  float stepSize, rootCorrection, slope, beta1, gain1, beta2, gain2;
};

DEVICE Rates ratesIn(const float* gate, bool safeguards) {
  return {gate[1], gate[2], safeguards ? gate[3] : 0, gate[4], gate[5], gate[6], gate[7]};
}

template <class Params>
DEVICE Rates ratesOf(const Params& p) {
  if (p.gate) return ratesIn(p.gate, p.safeguards);
  return {p.stepSize, p.rootCorrection, p.slope, p.beta1, p.gain1, p.beta2, p.gain2};
}

// m / divisor, of a magnitude of at most 1 / slope. Without safeguards the slope is 0.
DEVICE float bounded(float m, float divisor, const Rates& r) {
  return fastDivide(m, greater(r.slope * fabsf(m), divisor));
}
