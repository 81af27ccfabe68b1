struct Params {
  length: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read> up: Elements<32>;
var<storage, read> dy: Elements<32>;
var<storage, read_write> y: Elements<32>;
var<storage, read_write> dx: Elements<32>;
var<storage, read_write> dup: Elements<32>;

// In this form nothing overflows.
fn sigmoid(values: vec4f) -> vec4f {
  let small = exp(-abs(values));
  return select(small, vec4f(1), values >= vec4f()) / (1 + small);
}

fn forward(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  let bits = load_x(at, params.length);
  let silu = asFloats(bits) * sigmoid(asFloats(bits));
  store_y(at, params.length, bitsOrNan(silu * asFloats(load_up(at, params.length)), nonFinite(bits)));
}

fn backward(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  let end = params.length;
  let bits = load_x(at, end);
  let gate = sigmoid(asFloats(bits));
  let silu = asFloats(bits) * gate;
  let gradient = asFloats(load_dy(at, end));
  let slope = silu * (1 - gate) + gate;
  store_dx(at, end, bitsOrNan(slope * asFloats(load_up(at, end)) * gradient, nonFinite(bits)));
  store_dup(at, end, bitsOrNan(silu * gradient, nonFinite(bits)));
}
