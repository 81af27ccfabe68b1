// With the indices stably sorted, a lane finds those of its row, and sums four of its columns.

struct Params {
  outer: u32,
  rows: u32,
  cols: u32,
  count: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read> keys: array<u32>;
var<storage, read> order: array<u32>;
var<storage, read_write> y: Elements<32>;

fn main(group: u32, lane: u32) {
  let across = ceilDiv(params.cols, 4);
  let line = (group * LANES + lane) / across;
  let col = (group * LANES + lane) % across * 4;
  let matrix = line / params.rows;
  if (matrix >= params.outer) { return; }
  let row = line % params.rows;
  var sum = vec4f();
  for (var i = firstNotBelow(row, 0, params.count); i < params.count && keys[i] == row; i++) {
    let start = (matrix * params.count + order[i]) * params.cols;
    sum += asFloats(load_x(start + col, start + params.cols));
  }
  store_y(line * params.cols + col, (line + 1) * params.cols, asBits(sum));
}
