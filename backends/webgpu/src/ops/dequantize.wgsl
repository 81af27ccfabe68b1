struct Params {
  rows: u32,
  cols: u32,
}

var<storage, read> codes: Elements<CODE_BITS>;
var<storage, read> scales: array<u32>;
var<storage, read> offsets: array<u32>;
var<storage, read> tables: array<f32>;
var<storage, read_write> y: Elements<32>;

fn main(group: u32, lane: u32) {
  let at = 4 * (group * LANES + lane);
  if (at >= params.length) { return; }
  let code = load_codes(at, params.length);
  let g = groupsAt(at);
  let scale = vec4u(scales[g.x], scales[g.y], scales[g.z], scales[g.w]);
  var offset = vec4u();
  var unit = vec4f(signExtend(code, CODE_BITS));
  if (KIND == AFFINE) { offset = vec4u(offsets[g.x], offsets[g.y], offsets[g.z], offsets[g.w]); }
  if (KIND == TABLE) {
    let entry = min(code, vec4u(arrayLength(&tables) / 2 - 1));
    unit = vec4f(tables[entry.x], tables[entry.y], tables[entry.z], tables[entry.w]);
  }
  let values = unit * asFloats(scale) + asFloats(offset);
  store_y(at, params.length, bitsOrNan(values, nonFinite(scale) | nonFinite(offset)));
}
