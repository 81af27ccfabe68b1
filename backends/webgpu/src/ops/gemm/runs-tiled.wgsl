// A tile of 64 x 64 results of a block-gemm. Lane (y, x) has rows y + 16 i and columns x + 16 j.

// Two runs of three quads for each row of a and then of b. A spare quad avoids bank conflicts.
const PITCH = 7u;

var<workgroup> panel: array<vec4u, 128 * PITCH>;

fn stagedRun(row: u32, run: u32) -> Run {
  let at = row * PITCH + 3 * run;
  return Run(panel[at], panel[at + 1], asFloats(panel[at + 2]));
}

fn fetchRun(ofB: bool, row: u32, run: u32) -> Run {
  if (run >= params.runs) { return Run(); }
  if (ofB) { return fetch_b(row * params.runs + run); }
  return fetch_a(row * params.runs + run);
}

fn main(group: u32, lane: u32) {
  let down = ceilDiv(params.m, 64);
  let across = ceilDiv(params.n, 64);
  let matrix = group / (down * across);
  let top = group % down * 64;
  let left = group / down % across * 64;

  // Each lane loads one run of the panel.
  let ofB = lane >= LANES / 2;
  let rows = select(params.m, params.n, ofB);
  let loadRow = matrix * rows + min(select(top, left, ofB) + lane / 2 % 64, rows - 1);
  let slot = lane / 2 * PITCH + lane % 2 * 3;

  var sums: array<vec4f, 4>;
  var next = fetchRun(ofB, loadRow, lane % 2);
  for (var first = 0u; first < params.runs; first += 2) {
    if (ofB) { next = finish_b(next); } else { next = finish_a(next); }
    panel[slot] = next.front;
    panel[slot + 1] = next.back;
    panel[slot + 2] = asBits(next.scaling);
    workgroupBarrier();
    next = fetchRun(ofB, loadRow, first + 2 + lane % 2);
    for (var run = 0u; run < min(2, params.runs - first); run++) {
      var rights: array<Run, 4>;
      for (const j < 4) { rights[j] = stagedRun(64 + lane % 16 + 16 * j, run); }
      for (const i < 4) {
        let own = stagedRun(lane / 16 + 16 * i, run);
        for (const j < 4) { sums[i][j] += codeProduct(own, rights[j]); }
        if (hasOffsets()) {
          for (const j < 4) { sums[i][j] += offsetProduct(own, rights[j]); }
        }
      }
    }
    workgroupBarrier();
  }
  for (const i < 4) {
    for (const j < 4) {
      let row = top + lane / 16 + 16 * i;
      let col = left + lane % 16 + 16 * j;
      if (row < params.m && col < params.n) { c[(matrix * params.m + row) * params.n + col] = sums[i][j]; }
    }
  }
}
