var<storage, read> x: Elements<32>;
var<storage, read> sums: Elements<32>;
var<storage, read_write> y: Elements<32>;

fn sumBands(group: u32, lane: u32) {
  let strip = stripAt(group * LANES + lane);
  if (strip.matrix >= params.batch) { return; }
  let cols = params.cols;
  var sum = vec4f();
  var largest = vec4u();
  for (var row = strip.firstRow; row < strip.endRow; row++) {
    let bits = load_x(row * cols + strip.col, (row + 1) * cols);
    sum += asFloats(bits);
    largest = max(largest, magnitudes(bits));
  }
  store_y(strip.band * cols + strip.col, (strip.band + 1) * cols, bitsOrNan(sum, nonFinite(largest)));
}

fn subtract(group: u32, lane: u32) {
  let strip = stripAt(group * LANES + lane);
  if (strip.matrix >= params.batch) { return; }
  let cols = params.cols;
  let sum = load_sums(strip.matrix * cols + strip.col, (strip.matrix + 1) * cols);
  let mean = asFloats(sum) / f32(params.rows);
  for (var row = strip.firstRow; row < strip.endRow; row++) {
    let at = row * cols + strip.col;
    let end = (row + 1) * cols;
    store_y(at, end, bitsOrNan(asFloats(load_x(at, end)) - mean, nonFinite(sum)));
  }
}
