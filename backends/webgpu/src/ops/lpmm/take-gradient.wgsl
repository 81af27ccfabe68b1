// The step has no binding left for `gradScales`. So they are moved to behind a copy of its tables.

struct Params {
  groups: u32,
}

var<storage, read> tables: array<u32>;
var<storage, read_write> gradScales: array<u32>;
var<storage, read_write> joined: array<u32>;

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  if (index < TABLE_WORDS) { joined[index] = tables[index]; }
  if (index >= params.groups) { return; }
  let scale = gradScales[index];
  joined[TABLE_WORDS + index] = scale;
  if ((scale & ~SIGN) < INFINITY) { gradScales[index] = 0; }
}
