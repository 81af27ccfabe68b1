// Reduces [outer, length, inner] to [outer, parts, inner]. A team of lanes shares each part: every
// member takes up to STEPS quads, and a tree joins the members. Quads lie along the axis if `inner`
// is 1 and else across it, and either way neighbouring lanes read neighbouring memory.

struct Params {
  outer: u32,
  length: u32,
  inner: u32,
  parts: u32,
  team: u32,
}

var<workgroup> partial: array<Outputs, LANES>;

// Joins the four values of each quad.
fn collapsed(totals: Outputs) -> Outputs {
  var result = totals;
  for (var turn = 0u; turn < 2; turn++) {
    var other = result;
    for (var i = 0u; i < OUTPUTS; i++) {
      other[i] = select(result[i].yxwz, result[i].zwxy, turn == 1);
    }
    result = combine(result, other, vec4(true));
  }
  return result;
}

fn main(group: u32, lane: u32) {
  let alongRows = params.inner == 1;
  let teams = LANES / params.team;
  let member = select(lane / teams, lane % params.team, alongRows);
  let item = group * teams + select(lane % teams, lane / params.team, alongRows);
  let across = ceilDiv(params.inner, 4);
  let line = item / across;
  let col = item % across * 4;
  let matrix = line / params.parts;
  let inside = matrix < params.outer;

  var totals = neutral();
  let steps = select(params.length, ceilDiv(params.length, 4), alongRows);
  let firstStep = line % params.parts * params.team * STEPS;
  let endStep = select(0, min(steps, firstStep + params.team * STEPS), inside);
  for (var i = firstStep + member; i < endStep; i += params.team) {
    let start = select((matrix * params.length + i) * params.inner, matrix * params.length, alongRows);
    let at = start + select(col, 4 * i, alongRows);
    let end = start + select(params.inner, params.length, alongRows);
    totals = combine(totals, evaluate(at, end), at + QUAD < vec4u(end));
  }

  for (var half = params.team / 2; half > 0; half /= 2) {
    if (member >= half && member < 2 * half) { partial[lane] = totals; }
    workgroupBarrier();
    if (member < half) {
      totals = combine(totals, partial[lane + half * select(teams, 1, alongRows)], vec4(true));
    }
  }
  if (member != 0 || !inside) { return; }
  if (alongRows) { totals = collapsed(totals); }
  storeOutputs(line * params.inner + col, (line + 1) * params.inner, totals);
}
