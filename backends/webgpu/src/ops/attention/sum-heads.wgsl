// Adds up the shares of the query heads that have one K/V head, in a fixed order.

struct Params {
  length: u32,
  headLength: u32,
  headsPerKv: u32,
}

var<storage, read> shares: array<f32>;
var<storage, read_write> sums: array<f32>;

fn main(group: u32, lane: u32) {
  let at = group * LANES + lane;
  if (at >= params.length) { return; }
  let first = at + at / params.headLength * (params.headsPerKv - 1) * params.headLength;
  var sum = 0.0;
  for (var head = 0u; head < params.headsPerKv; head++) { sum += shares[first + head * params.headLength]; }
  sums[at] = sum;
}
