// The gate of an optimizer's step: null, or whether it is taken and the scalars that depend on
// that.
#pragma once
#include "common.cuh"

DEVICE bool isShut(const float* gate) { return gate && gate[0] == 0; }

struct Rates {
  float stepSize, rootCorrection, slope, beta1, gain1, beta2, gain2;
};

template <class Params>
DEVICE Rates ratesOf(const Params& p) {
  if (p.gate)
    return {p.gate[1], p.gate[2], p.safeguards ? p.gate[3] : 0, p.gate[4], p.gate[5],
            p.gate[6], p.gate[7]};
  return {p.stepSize, p.rootCorrection, p.slope, p.beta1, p.gain1, p.beta2, p.gain2};
}

// m / divisor, of a magnitude of at most 1 / slope. Without safeguards the slope is 0.
DEVICE float bounded(float m, float divisor, const Rates& r) {
  return fastDivide(m, greater(r.slope * fabsf(m), divisor));
}
