// A lane takes one block of the axis, in one column of [outer, length, inner].

struct Params {
  outer: u32,
  length: u32,
  inner: u32,
  // Whether this step writes only the total of each block, as [outer, blocks, inner].
  totalsOnly: u32,
}

var<storage, read> x: array<f32>;
// The running sums of those totals.
var<storage, read> carries: array<f32>;
var<storage, read_write> y: array<f32>;

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  let blocks = ceilDiv(params.length, BLOCK);
  let matrix = index / params.inner / blocks;
  if (matrix >= params.outer) { return; }
  let first = index / params.inner % blocks * BLOCK;
  var carry = 0.0;
  if (params.totalsOnly == 0 && first > 0) { carry = carries[index - params.inner]; }
  var sum = 0.0;
  for (var i = first; i < min(first + BLOCK, params.length); i++) {
    let at = (matrix * params.length + i) * params.inner + index % params.inner;
    sum += x[at];
    if (params.totalsOnly == 0) { y[at] = carry + sum; }
  }
  if (params.totalsOnly != 0) { y[index] = sum; }
}
