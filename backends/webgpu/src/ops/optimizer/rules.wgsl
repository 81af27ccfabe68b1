// The update rules and the weights. Each state format decodes, calls `update`, and encodes. For a
// rule without `v`, its tensors are absent and the compiler drops all work on them.

struct Params {
  length: u32,
  rows: u32,
  cols: u32,
  varianceFloor: u32,
  beta1: f32,
  gain1: f32,
  decay: f32,
  stepSize: f32,
  rootCorrection: f32,
  eps: f32,
  coupledDecay: f32,
  momentumGain: f32,
  gradGain: f32,
  idleGain: f32,
  idleLevel: f32,
}

var<storage, read_write> param: Elements<PARAM_BITS>;
var<storage, read_write> correction: Elements<CORRECTION_BITS>;
var<storage, read> rowFactors: Unaligned<32>;
var<storage, read> colFactors: Unaligned<32>;

const ADAMW = 0u;
const SGD = 1u;
const LION = 2u;
const FACTORED = 3u;
const ADAFACTOR = 4u;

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
    let high = toHalves(weights, HIGH_F16);
    store_param(at, params.length, high);
    store_correction(at, params.length, splitCorrection(weights, high));
  }
}

fn factorsAt(at: u32) -> vec4f {
  let index = min(at + QUAD, vec4u(params.length - 1));
  // Aligned quads lie within one row.
  let row = select(index, index.xxxx, ALIGNED) / params.cols;
  let col = row / params.rows * params.cols + index - row * params.cols;
  return asFloats(gather_rowFactors(row)) * asFloats(gather_colFactors(col));
}

// Steps the four weights from `at` on, and gives their new moments: zeros past the end.
// `mScale` is the scale of their block of `m`.
fn update(at: u32, old: Moments, mScale: u32) -> Moments {
  let gBits = gradientAt(at, params.length);
  let w = loadWeights(at);
  let g = asFloats(gBits);
  let idle = vec4(SAFEGUARDS) & (magnitudes(gBits) == vec4u());
  let small = abs(asFloats(old.m)) <= vec4f(params.idleLevel * bitcast<f32>(mScale));
  let damped = asFloats(old.m) * select(vec4f(1), vec4f(params.idleGain), idle & small & vec4(!POLAR));
  let kept = gated(BETA1, params.beta1) * damped;
  var moment = kept + gated(GAIN1, params.gain1) * g;
  var second = vec4u();
  var direction: vec4f;
  if (RULE == ADAMW) {
    second = nextSecondMoment(old.v, gBits);
    direction = bounded(moment, sqrt(asFloats(second)) * gated(ROOT_CORRECTION, params.rootCorrection) + params.eps);
  } else if (RULE == SGD) {
    let decayed = g + params.coupledDecay * asFloats(w);
    moment = kept + decayed;
    direction = params.momentumGain * moment + params.gradGain * decayed;
  } else if (RULE == LION) {
    direction = sign(moment);
    moment = gated(BETA2, params.beta2) * damped + gated(GAIN2, params.gain2) * g;
  } else if (RULE == FACTORED) {
    direction = bounded(moment, factorsAt(at) + params.eps);
  } else {
    moment = kept + gated(GAIN1, params.gain1) * g * factorsAt(at);
    direction = moment;
  }
  direction = select(direction, vec4f(), idle & vec4(POLAR));
  let first = bitsOrNan(moment, nonFinite(old.m) | nonFinite(gBits));
  let stepped = params.decay * asFloats(w) - gated(STEP_SIZE, params.stepSize) * direction;
  storeWeights(at, bitsOrNan(stepped, nonFinite(w) | nonFinite(first) | isNan(second)));
  return Moments(zeroPast(first, at, params.length), zeroPast(second, at, params.length));
}
