// The update rule and the weights. Each state format decodes, calls `update`, and encodes.

struct Params {
  length: u32,
  beta1: f32,
  gain1: f32,
  decay: f32,
  stepSize: f32,
  rootCorrection: f32,
  eps: f32,
}

var<storage, read_write> param: Elements<PARAM_BITS>;
var<storage, read_write> correction: Elements<8>;

// The bits of four elements' moments.
struct Moments {
  m: vec4u,
  v: vec4u,
}

fn loadWeights(at: u32) -> vec4u {
  let stored = load_param(at, params.length);
  if (PARAM_BITS == 32) { return stored; }
  return mergeSplit(stored, load_correction(at, params.length));
}

fn storeWeights(at: u32, weights: vec4u) {
  if (PARAM_BITS == 32) {
    store_param(at, params.length, weights);
  } else {
    let high = toBf16(weights);
    store_param(at, params.length, high);
    store_correction(at, params.length, splitCorrection(weights, high));
  }
}

// Steps the four weights from `at` on, and gives their new moments: zeros past the end.
fn update(at: u32, old: Moments) -> Moments {
  let g = gradientAt(at, params.length);
  let w = loadWeights(at);
  let blended = params.beta1 * asFloats(old.m) + params.gain1 * asFloats(g);
  let first = bitsOrNan(blended, nonFinite(old.m) | nonFinite(g));
  let second = nextSecondMoment(old.v, g);
  let divisor = sqrt(asFloats(second)) * params.rootCorrection + params.eps;
  let stepped = params.decay * asFloats(w) - params.stepSize * blended / divisor;
  let secondIsNan = magnitudes(second) > vec4u(INFINITY);
  storeWeights(at, bitsOrNan(stepped, nonFinite(w) | nonFinite(first) | secondIsNan));
  return Moments(zeroPast(first, at, params.length), zeroPast(second, at, params.length));
}
