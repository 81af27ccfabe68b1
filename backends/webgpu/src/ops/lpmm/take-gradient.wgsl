// The step has no binding left for `gradScales`. So they are moved to behind a copy of its tables
// and its gate.

struct Params {
  groups: u32,
}

var<storage, read> tables: array<u32>;
var<storage, read_write> gradScales: array<u32>;
var<storage, read_write> taken: array<u32>;

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  if (index < SCALES_AT) { taken[index] = tables[index]; }
  if (index >= params.groups || isShut()) { return; }
  let scale = gradScales[index];
  taken[SCALES_AT + index] = scale;
  if ((scale & ~SIGN) < INFINITY) { gradScales[index] = 0; }
}
