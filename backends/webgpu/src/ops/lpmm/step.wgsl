struct Params {
  gradGain: f32,
  beta1: f32,
  gain1: f32,
  beta2: f32,
  gain2: f32,
  coupledDecay: f32,
  decay: f32,
  stepSize: f32,
  rootCorrection: f32,
  eps: f32,
  wKey0: u32,
  wKey1: u32,
  mKey0: u32,
  mKey1: u32,
  vKey0: u32,
  vKey1: u32,
}

var<storage, read_write> param: Elements<CODE_BITS>;
var<storage, read_write> paramScales: array<u32>;
var<storage, read> grad: Elements<8>;
var<storage, read_write> m: Elements<8>;
var<storage, read_write> mScales: array<u32>;
var<storage, read_write> v: Elements<8>;
var<storage, read_write> vScales: array<u32>;

const M_TABLE = 0u;
const V_TABLE = 512u;
const W_SLOT = 0u;
const M_SLOT = 1u;
const V_SLOT = 2u;

fn momentCodes(table: u32, values: vec4u, scale: u32, key: vec2u, at: u32) -> vec4u {
  let scaled = scaledBy(asFloats(values), vec4u(scale));
  if (params.stochastic == 0) { return nearestCodes(table, 8, scaled); }
  return stochasticCodes(table, 8, scaled, uniformUnder(key, at + QUAD));
}

fn main(group: u32, lane: u32) {
  if (isShut()) { return; }
  let gradScale = tables[SCALES_AT + group];
  if ((gradScale & ~SIGN) >= INFINITY) { return; }
  loadTables(lane);
  let first = firstOf(group, lane);
  let end = params.length;
  var weights: Held;
  var means: Held;
  var squares: Held;
  for (var i = 0u; i < QUADS; i++) {
    let at = first + 4 * i;
    weights[i] = decodeLinear(load_param(at, end), CODE_BITS, paramScales[group]);
    let w = asFloats(weights[i]);
    let g = params.gradGain * asFloats(decodeLinear(load_grad(at, end), 8, gradScale));
    let kept = gated(BETA1, params.beta1) * asFloats(timesScale(entriesAt(M_TABLE + load_m(at, end)), vec4u(mScales[group])));
    if (ADAMW) {
      let mean = kept + gated(GAIN1, params.gain1) * g;
      let old = timesScale(entriesAt(V_TABLE + load_v(at, end)), vec4u(vScales[group]));
      let square = gated(BETA2, params.beta2) * asFloats(old) + gated(GAIN2, params.gain2) * g * g;
      let stepped = params.decay * w - gated(STEP_SIZE, params.stepSize) * bounded(mean, sqrt(square) * gated(ROOT_CORRECTION, params.rootCorrection) + params.eps);
      weights[i] = bitsOrNan(stepped, nonFinite(old));
      means[i] = asBits(mean);
      squares[i] = asBits(square);
    } else {
      means[i] = asBits(kept + g + params.coupledDecay * w);
    }
  }
  offer(M_SLOT, means, first);
  if (ADAMW) {
    offer(V_SLOT, squares, first);
    offer(W_SLOT, weights, first);
  }
  awaitScales();

  let mScale = scaleOf(M_SLOT);
  let vScale = scaleOf(V_SLOT);
  for (var i = 0u; i < QUADS; i++) {
    let at = first + 4 * i;
    let mCodes = momentCodes(M_TABLE, means[i], mScale, vec2u(params.mKey0, params.mKey1), at);
    store_m(at, end, mCodes);
    if (ADAMW) {
      let vCodes = momentCodes(V_TABLE, squares[i], vScale, vec2u(params.vKey0, params.vKey1), at);
      store_v(at, end, max(vCodes, vec4u((squares[i] > vec4u()) & vec4(vScale > 0))));
    } else {
      let stored = timesScale(entriesAt(M_TABLE + mCodes), vec4u(mScale));
      weights[i] = asBits(asFloats(weights[i]) - gated(STEP_SIZE, params.stepSize) * asFloats(stored));
    }
  }
  if (!ADAMW) {
    offer(W_SLOT, weights, first);
    workgroupBarrier();
  }

  let wScale = scaleOf(W_SLOT);
  for (var i = 0u; i < QUADS; i++) {
    let at = first + 4 * i;
    store_param(at, end, encodeLinear(weights[i], wScale, vec2u(params.wKey0, params.wKey1), at));
  }
  if (lane == 0) {
    paramScales[group] = wScale;
    mScales[group] = mScale;
    vScales[group] = vScale;
  }
}
