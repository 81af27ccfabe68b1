// A block-gemm with few rows. A team of lanes takes TILE_ROWS of a and four rows of b straight from
// memory, and shares out their runs.

struct Params {
  // A power of two.
  team: u32,
}

var<workgroup> partial: array<array<vec4f, LANES>, TILE_ROWS>;

fn main(group: u32, lane: u32) {
  let teams = LANES / params.team;
  let member = lane % params.team;
  let down = ceilDiv(params.m, TILE_ROWS);
  let across = ceilDiv(params.n, 4 * teams);
  let matrix = group / (down * across);
  let top = group % down * TILE_ROWS;
  let left = 4 * (group / down % across * teams + lane / params.team);
  let aStarts = (matrix * params.m + min(top + QUAD, vec4u(params.m - 1))) * params.runs;
  let bStarts = (matrix * params.n + min(left + QUAD, vec4u(params.n - 1))) * params.runs;

  var sums: array<vec4f, TILE_ROWS>;
  for (var run = member; run < params.runs; run += params.team) {
    var rights: array<Run, 4>;
    for (const j < 4) { rights[j] = fetch_b(bStarts[j] + run); }
    for (const j < 4) { rights[j] = finish_b(rights[j]); }
    for (const i < TILE_ROWS) {
      let own = finish_a(fetch_a(aStarts[i] + run));
      for (const j < 4) { sums[i][j] += codeProduct(own, rights[j]) + offsetProduct(own, rights[j]); }
    }
  }

  for (const i < TILE_ROWS) { partial[i][lane] = sums[i]; }
  workgroupBarrier();
  // Each result has a lane of the team, which adds its parts in a fixed order.
  for (var result = member; result < 4 * TILE_ROWS; result += params.team) {
    var sum = 0.0;
    for (var i = 0u; i < params.team; i++) { sum += partial[result / 4][lane - member + i][result % 4]; }
    let row = top + result / 4;
    let col = left + result % 4;
    if (row < params.m && col < params.n) { c[(matrix * params.m + row) * params.n + col] = sum; }
  }
}
