struct Params {
  length: u32,
}

var<storage, read> high: Elements<16>;
var<storage, read> correction: Elements<CORRECTION_BITS>;
var<storage, read_write> y: Elements<32>;

fn main(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  let end = params.length;
  store_y(at, end, mergeSplit(load_high(at, end), load_correction(at, end)));
}
