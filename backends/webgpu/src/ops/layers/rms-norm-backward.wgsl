var<storage, read> x: Elements<32>;
var<storage, read> weight: Elements<32>;
var<storage, read> rstd: array<f32>;
var<storage, read> dy: Elements<32>;
var<storage, read_write> dx: Elements<32>;

fn main(group: u32, lane: u32) {
  let share = shareOf(group, lane);
  let factor = rstd[min(share.row, params.rows - 1)];
  var along = vec4f();
  for (var at = share.first; at < share.end; at += share.step) {
    along += weighted(at, share) * (asFloats(load_x(at, share.end)) * factor);
  }
  let mean = acrossTeam(lane, sumOf(along), true) * (1 / f32(params.cols));
  for (var at = share.first; at < share.end; at += share.step) {
    let normalized = asFloats(load_x(at, share.end)) * factor;
    store_dx(at, share.end, asBits((weighted(at, share) - normalized * mean) * factor));
  }
}

fn weighted(at: u32, share: Share) -> vec4f {
  return asFloats(load_dy(at, share.end)) * asFloats(load_weight(at - share.start, params.cols));
}
