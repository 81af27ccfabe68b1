struct Params {
  length: u32,
}

var<storage, read> x: Elements<X_BITS>;
var<storage, read_write> y: Elements<Y_BITS>;

fn converted(bits: vec4u) -> vec4u {
  if (X_BITS == 32) { return toHalves(bits, F16); }
  return fromHalves(bits, F16);
}

fn main(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  store_y(at, params.length, converted(load_x(at, params.length)));
}
