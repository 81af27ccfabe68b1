// Brings a side of a product into words of PER_WORD elements. A lane writes one quad of words.

struct Params {
  quads: u32,
  rows: u32,
  k: u32,
  transposed: u32,
  linePitch: u32,
  matrixPitch: u32,
}

var<storage, read> unpacked: Elements<SOURCE_BITS>;
var<storage, read_write> packed: array<vec4u>;

const FIELD_BITS = 32 / PER_WORD;

fn widened(fields: vec4u) -> vec4u {
  if (SOURCE_BITS == 16) { return fromF16(fields); }
  return lowBits(bitcast<vec4u>(signExtend(fields, SOURCE_BITS)), FIELD_BITS);
}

// Four elements of a row from `depth` on. Only prepacking, which has no batch, transposes here.
fn alongRow(row: u32, depth: u32) -> vec4u {
  if (params.transposed == 0) {
    let start = (row / params.rows * params.matrixPitch + row % params.rows) * params.linePitch;
    return widened(load_unpacked(start + depth, start + params.k));
  }
  var fields = vec4u();
  for (var i = 0u; i < 4 && depth + i < params.k; i++) {
    fields[i] = element_unpacked((depth + i) * params.linePitch + row);
  }
  return widened(fields);
}

fn packRowMajor(group: u32, lane: u32) {
  let quad = group * LANES + lane;
  if (quad >= params.quads) { return; }
  let across = ceilDiv(params.k, 4 * PER_WORD);
  let row = quad / across;
  let firstDepth = quad % across * 4 * PER_WORD;
  var words = vec4u();
  for (var i = 0u; i < 4 * PER_WORD; i += 4) {
    let fields = alongRow(row, firstDepth + i);
    let placed = joinFields(fields, FIELD_BITS) << (i % PER_WORD * FIELD_BITS);
    words |= select(select(vec4u(), vec4u(placed), QUAD == vec4u(i / PER_WORD)), fields, PER_WORD == 1);
  }
  packed[quad] = words;
}

fn packDepthMajor(group: u32, lane: u32) {
  let quad = group * LANES + lane;
  if (quad >= params.quads) { return; }
  let across = ceilDiv(params.rows, 4);
  let depthWords = ceilDiv(params.k, PER_WORD);
  let matrix = quad / across / depthWords;
  let firstDepth = quad / across % depthWords * PER_WORD;
  var words = vec4u();
  for (var i = 0u; i < PER_WORD && firstDepth + i < params.k; i++) {
    let start = (matrix * params.matrixPitch + firstDepth + i) * params.linePitch;
    let fields = widened(load_unpacked(start + quad % across * 4, start + params.rows));
    words |= fields << vec4u(i * FIELD_BITS);
  }
  packed[quad] = words;
}
