// Merges the splits of the keys, in their order. A lane has four columns of one row.

struct Params {
  rows: u32,
}

var<storage, read> partials: array<vec4u>;

fn main(group: u32, lane: u32) {
  let row = (group * LANES + lane) / valueQuads();
  let quad = (group * LANES + lane) % valueQuads();
  if (row >= params.rows) { return; }
  let unit = row / rowsPerKv() * ceilDiv(rowsPerKv(), 4) + row % rowsPerKv() / 4;
  let i = row % rowsPerKv() % 4;
  var peak = LOWEST;
  for (var split = 0u; split < params.splits; split++) {
    peak = max(peak, bitcast<f32>(partials[recordAt(unit, split) + PEAK][i]));
  }
  var sums = vec4f();
  var denominator = 0.0;
  var largest = 0u;
  for (var split = 0u; split < params.splits; split++) {
    let record = recordAt(unit, split);
    let shrink = weightOf(asFloats(vec4u(partials[record + PEAK][i])), vec4f(peak)).x;
    sums += shrink * asFloats(partials[record + SUMS + i * valueQuads() + quad]);
    denominator += shrink * bitcast<f32>(partials[record + DENOMINATOR][i]);
    largest = max(largest, partials[record + LARGEST][i]);
  }
  let visible = visibleKeys(lengthOf(row / params.queries), vec4u(row % params.queries)).x;
  storeOutputs(row, 4 * quad, sums, Total(peak, denominator, largest >= INFINITY, visible > 0));
}
