struct Params {
  eps: f32,
}

var<storage, read> x: Elements<32>;
var<storage, read> weight: Elements<32>;
var<storage, read_write> y: Elements<32>;
var<storage, read_write> rstd: array<u32>;

fn main(group: u32, lane: u32) {
  let share = shareOf(group, lane);
  var squares = vec4f();
  for (var at = share.first; at < share.end; at += share.step) {
    let values = asFloats(load_x(at, share.end));
    squares += values * values;
  }
  let total = vec4f(acrossTeam(lane, sumOf(squares), true));
  let broken = nonFinite(asBits(total));
  let factor = inverseSqrt(total / f32(params.cols) + params.eps);
  if (leads(share)) { rstd[share.row] = bitsOrNan(factor, broken).x; }
  for (var at = share.first; at < share.end; at += share.step) {
    let weights = asFloats(load_weight(at - share.start, params.cols));
    store_y(at, share.end, bitsOrNan(asFloats(load_x(at, share.end)) * factor * weights, broken));
  }
}
