struct Params {
  length: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> high: Elements<16>;
var<storage, read_write> correction: Elements<CORRECTION_BITS>;

fn main(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  let bits = load_x(at, params.length);
  let rounded = toHalves(bits, HIGH_F16);
  store_high(at, params.length, rounded);
  store_correction(at, params.length, splitCorrection(bits, rounded));
}
