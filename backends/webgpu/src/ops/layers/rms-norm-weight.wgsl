// The gradient of RMSNorm's weight, for each band of rows.

var<storage, read> x: Elements<32>;
var<storage, read> rstd: array<f32>;
var<storage, read> dy: Elements<32>;
var<storage, read_write> dweight: Elements<32>;

fn main(group: u32, lane: u32) {
  let strip = stripAt(group * LANES + lane);
  if (strip.matrix >= params.batch) { return; }
  let cols = params.cols;
  var sum = vec4f();
  for (var row = strip.firstRow; row < strip.endRow; row++) {
    let at = row * cols + strip.col;
    let end = (row + 1) * cols;
    sum += asFloats(load_x(at, end)) * rstd[row] * asFloats(load_dy(at, end));
  }
  store_dweight(strip.band * cols + strip.col, (strip.band + 1) * cols, asBits(sum));
}
