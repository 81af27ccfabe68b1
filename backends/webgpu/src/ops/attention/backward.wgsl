// The gradients, by the products of tiles.wgsl. Each is summed by the lanes that store it, so nothing
// is added atomically, and the weights are computed twice: once with queries as the own rows, for dq,
// and once OF_KEYS, for one query head's share of dk and dv.

struct Params {
  dim: u32,
}

// All four are row-major words.
var<storage, read> q: array<vec4u>;
var<storage, read> k: array<vec4u>;
var<storage, read> v: array<vec4u>;
var<storage, read> dout: array<vec4u>;
// For each query its logSumExp, and the product of its out and dout.
var<storage, read> statistics: array<vec2f>;
// Of q or of k.
var<storage, read_write> gradient: Unaligned<32>;
var<storage, read_write> dv: Unaligned<32>;

// The sources: q with k, and dout with v.
const SCORES = 0u;
const VALUES = 1u;

struct Place {
  head: u32,
  firstOwn: u32,
  firstCol: u32,
  length: u32,
}

fn ownCount() -> u32 {
  return select(params.queries, params.keys, OF_KEYS);
}

fn placeOf(group: u32) -> Place {
  let tiles = ceilDiv(ownCount(), OWN_ROWS);
  let head = group / tiles / params.slices;
  // Under a causal mask the last queries and the first keys have the most work, so they start first.
  let tile = select(tiles - 1 - group % tiles, group % tiles, OF_KEYS);
  return Place(head, tile * OWN_ROWS, group / tiles % params.slices * 64 * PANELS, lengthOf(head));
}

fn quadsOf(source: u32) -> u32 {
  return select(params.dimQuads, ceilDiv(params.valueDim, 4), source == VALUES);
}

// Rows past the end, and padding, are zeros.
fn fetchRow(source: u32, ofKeys: bool, place: Place, row: u32, quad: u32) -> vec4u {
  if (row >= select(params.queries, place.length, ofKeys)) { return vec4u(); }
  let first = select(place.head * params.queries, place.head / params.headsPerKv * params.keys, ofKeys);
  let at = (first + row) * quadsOf(source) + quad;
  if (ofKeys && source == SCORES) { return k[at]; }
  if (ofKeys) { return v[at]; }
  if (source == SCORES) { return q[at]; }
  return dout[at];
}

fn fetchOwn(source: u32, place: Place, row: u32, quad: u32) -> vec4u {
  return fetchRow(source, OF_KEYS, place, place.firstOwn + row, quad);
}

fn fetchOther(source: u32, place: Place, row: u32, quad: u32) -> vec4u {
  return fetchRow(source, !OF_KEYS, place, row, quad);
}

fn fetchValues(source: u32, place: Place, row: u32, quad: u32) -> vec4u {
  if (quad >= quadsOf(source)) { return vec4u(); }
  return fetchOther(source, place, row, quad);
}

fn widenRow(fetched: vec4u) -> vec4u {
  return fetched;
}

fn widenValues(fetched: vec4u, word: u32) -> vec4u {
  return fetched;
}

// Four queries.
struct Queries {
  visible: vec4u,
  logSumExp: vec4f,
  along: vec4f,
}

fn queriesAt(place: Place, first: u32) -> Queries {
  let query = first + QUAD;
  let at = place.head * params.queries + min(query, vec4u(params.queries - 1));
  let both = transpose(mat4x2f(statistics[at.x], statistics[at.y], statistics[at.z], statistics[at.w]));
  let visible = select(vec4u(), visibleKeys(place.length, query), query < vec4u(params.queries));
  return Queries(visible, both[0], both[1]);
}

// The queries of row `i` of a block.
fn facing(queries: Queries, i: u32) -> Queries {
  if (!OF_KEYS) { return queries; }
  return Queries(vec4u(queries.visible[i]), vec4f(queries.logSumExp[i]), vec4f(queries.along[i]));
}

fn weightsOf(sums: vec4u, key: vec4u, queries: Queries) -> vec4u {
  let exponent = asFloats(sums) * params.scale - queries.logSumExp;
  let bits = bitsOrNan(exp(min(exponent, vec4f())), nonFinite(asBits(exponent)));
  return select(vec4u(), bits, key < queries.visible);
}

fn storeGradient(ofValues: bool, place: Place, firstRow: u32, col: u32, sums: Block) {
  let cols = select(params.dim, params.valueDim, ofValues);
  for (var row = firstRow; row < min(firstRow + 4, ownCount()); row++) {
    var bits = vec4u();
    for (const i < 4) { bits = select(bits, sums[i], firstRow + i == row && (!OF_KEYS || row < place.length)); }
    let start = (place.head * ownCount() + row) * cols;
    if (ofValues) { store_dv(start + col, start + cols, bits); } else { store_gradient(start + col, start + cols, bits); }
  }
}

fn main(group: u32, lane: u32) {
  let place = placeOf(group);
  let firstOwn = place.firstOwn + lane / 16 * 4;
  var start = 0u;
  var end = visibleKeys(place.length, vec4u(place.firstOwn + OWN_ROWS - 1)).x;
  if (OF_KEYS) {
    if (params.causal != 0) { start = max(place.firstOwn + params.queries, params.keys) - params.keys; }
    end = select(0, params.queries, place.firstOwn < place.length);
  }
  var queries: array<Queries, BLOCKS>;
  for (const b < BLOCKS) { if (!OF_KEYS) { queries[b] = queriesAt(place, firstOwn + 32 * b); } }

  var gradients: array<Blocks, PANELS>;
  var valueGradients: array<Blocks, PANELS>;
  for (var firstOther = start; firstOther < end; firstOther += 64) {
    let other = firstOther + lane % 16 * 4;
    var p = multiplyRows(SCORES, place, firstOther, quadsOf(SCORES), lane);
    if (OF_KEYS) {
      let met = queriesAt(place, other);
      for (const b < BLOCKS) { queries[b] = met; }
    }
    for (const b < BLOCKS) {
      for (const i < 4) {
        let key = select(vec4u(other + i), firstOwn + 32 * b + QUAD, OF_KEYS);
        p[b][i] = weightsOf(p[b][i], key, facing(queries[b], i));
      }
    }
    if (OF_KEYS) {
      for (const b < BLOCKS) { shareWeights(b, p[b], lane); }
      for (const c < PANELS) {
        valueGradients[c] = addWeighted(VALUES, place, firstOther, place.firstCol + 64 * c, valueGradients[c], lane);
      }
    }

    var slopes = multiplyRows(VALUES, place, firstOther, quadsOf(VALUES), lane);
    for (const b < BLOCKS) {
      for (const i < 4) {
        slopes[b][i] = asBits((asFloats(slopes[b][i]) - facing(queries[b], i).along) * asFloats(p[b][i]) * params.scale);
      }
      shareWeights(b, slopes[b], lane);
    }
    for (const c < PANELS) {
      gradients[c] = addWeighted(SCORES, place, firstOther, place.firstCol + 64 * c, gradients[c], lane);
    }
  }

  for (const c < PANELS) {
    let col = place.firstCol + 64 * c + lane % 16 * 4;
    for (const b < BLOCKS) {
      storeGradient(false, place, firstOwn + 32 * b, col, gradients[c][b]);
      if (OF_KEYS) { storeGradient(true, place, firstOwn + 32 * b, col, valueGradients[c][b]); }
    }
  }
}
