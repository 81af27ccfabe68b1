// Gives each row of [rows, cols] a team of lanes: a power of two, up to the whole workgroup.

struct Params {
  rows: u32,
  cols: u32,
  team: u32,
}

struct Share {
  row: u32,
  // The flat indices of the row. Teams past the last one get none.
  start: u32,
  end: u32,
  // This lane takes a quad at `first`, and then at every `step`.
  first: u32,
  step: u32,
}

fn shareOf(group: u32, lane: u32) -> Share {
  let row = min(group * (LANES / params.team) + lane / params.team, params.rows);
  let start = row * params.cols;
  let end = min(row + 1, params.rows) * params.cols;
  return Share(row, start, end, start + 4 * (lane % params.team), 4 * params.team);
}

fn leads(share: Share) -> bool {
  return share.first == share.start && share.start < share.end;
}

var<workgroup> ofLanes: array<f32, LANES>;

// The team's sum or maximum, in a fixed order. Every lane of the workgroup must call it.
fn acrossTeam(lane: u32, value: f32, isSum: bool) -> f32 {
  ofLanes[lane] = value;
  for (var distance = params.team / 2; distance > 0; distance /= 2) {
    workgroupBarrier();
    if (lane % params.team < distance) {
      let pair = vec2f(ofLanes[lane], ofLanes[lane + distance]);
      ofLanes[lane] = select(max(pair.x, pair.y), pair.x + pair.y, isSum);
    }
  }
  workgroupBarrier();
  let result = ofLanes[lane - lane % params.team];
  workgroupBarrier();
  return result;
}
