// Split weights: a 16-bit float, and the rest in LEVELS steps of half its spacing.

const LEVELS = (1i << (CORRECTION_BITS - 1)) - 1;

fn halfSpacing(rounded: vec4u) -> vec4f {
  let binade = asFloats(rounded & vec4u(INFINITY));
  if (HIGH_F16) { return max(binade, vec4f(0x1p-14f)) * 0x1p-11f; }
  return binade * 0x1p-8f;
}

// The rest of a bf16 may be subnormal, so it is counted in units in the last place, which is exact.
fn bf16Steps(bits: vec4u, rounded: vec4u) -> vec4i {
  let size = magnitudes(bits);
  let rest = bitcast<vec4i>(size - magnitudes(rounded));
  let nextBinade = (magnitudes(rounded) >> vec4u(23)) > max(size >> vec4u(23), vec4u(1));
  let shift = select(vec4u(15), vec4u(16), nextBinade);
  let steps = (LEVELS * abs(rest) + (vec4i(1) << (shift - 1))) >> shift;
  return select(steps, -steps, (rest < vec4i()) != (bits >= vec4u(SIGN)));
}

fn f16Steps(bits: vec4u, rounded: vec4u) -> vec4i {
  let steps = f32(LEVELS) * ((asFloats(bits) - asFloats(rounded)) / halfSpacing(rounded));
  return vec4i(sign(steps) * floor(min(abs(steps), vec4f(f32(LEVELS))) + 0.5));
}

fn splitCorrection(bits: vec4u, high: vec4u) -> vec4u {
  let rounded = fromHalves(high, HIGH_F16);
  let steps = select(bf16Steps(bits, rounded), f16Steps(bits, rounded), HIGH_F16);
  return select(lowBits(bitcast<vec4u>(steps), CORRECTION_BITS), vec4u(), nonFinite(rounded));
}

fn mergeSplit(high: vec4u, correction: vec4u) -> vec4u {
  let bits = fromHalves(high, HIGH_F16);
  let share = vec4f(signExtend(correction, CORRECTION_BITS)) / f32(LEVELS);
  return select(asBits(asFloats(bits) + share * halfSpacing(bits)), bits, nonFinite(bits));
}
