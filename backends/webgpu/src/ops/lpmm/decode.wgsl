var<storage, read> codes: Elements<CODE_BITS>;
var<storage, read> scales: array<u32>;
var<storage, read_write> y: Elements<32>;

// Here a lane takes four elements, so that neighbours write side by side.
fn main(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  if (at >= params.length) { return; }
  store_y(at, params.length, decodeLinear(load_codes(at, params.length), CODE_BITS, scales[at / GROUP]));
}
