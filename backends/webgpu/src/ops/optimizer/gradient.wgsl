// The gradient, and the second moment that it leads to. Floats are passed as bits.

struct Params {
  beta2: f32,
  gain2: f32,
}

var<storage, read> grad: Elements<GRAD_BITS>;

fn gradientAt(at: u32, end: u32) -> vec4u {
  let stored = load_grad(at, end);
  return select(stored, fromHalves(stored, GRAD_F16), GRAD_BITS == 16);
}

fn nextSecondMoment(old: vec4u, g: vec4u) -> vec4u {
  let moment = gated(BETA2, params.beta2) * asFloats(old) + gated(GAIN2, params.gain2) * asFloats(g) * asFloats(g);
  return bitsOrNan(moment, nonFinite(old) | nonFinite(g));
}
