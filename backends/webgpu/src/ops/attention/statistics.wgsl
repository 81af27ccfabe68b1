// Ahead of the backward pass: each query's logSumExp, and the product of its out and dout.

struct Params {
  rows: u32,
  valueDim: u32,
}

var<storage, read> out: array<f32>;
var<storage, read> dout: array<f32>;
var<storage, read> logSumExp: array<f32>;
var<storage, read_write> statistics: array<vec2f>;

var<workgroup> partial: array<f32, LANES>;

fn main(group: u32, lane: u32) {
  let row = (group * LANES + lane) / TEAM;
  var sum = 0.0;
  for (var col = lane % TEAM; row < params.rows && col < params.valueDim; col += TEAM) {
    sum += out[row * params.valueDim + col] * dout[row * params.valueDim + col];
  }
  partial[lane] = sum;
  workgroupBarrier();
  if (row >= params.rows || lane % TEAM > 0) { return; }
  for (var i = 1u; i < TEAM; i++) { sum += partial[lane + i]; }
  statistics[row] = vec2f(logSumExp[row], sum);
}
