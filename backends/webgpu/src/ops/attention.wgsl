// Online softmax. A workgroup of 8 x 16 lanes takes 32 queries through tiles of 64 keys. Lane (y, x)
// scores queries 4y.. against keys 4x.., and sums their output columns 4x.. (if WIDE, 64 + 4x.. too).
// Heads with more value columns are cut into slices, each of which has its own workgroups.

struct Params {
  queries: u32,
  keys: u32,
  keyCapacity: u32,
  // The lines that each head has in k and in v.
  keyPitch: u32,
  valuePitch: u32,
  valueDim: u32,
  slices: u32,
  dimQuads: u32,
  heads: u32,
  headsPerKv: u32,
  causal: u32,
  queryGroup: u32,
  keyGroup: u32,
  scale: f32,
}

// q and k are row-major words; v is depth-major, with keys as its depth.
var<storage, read> q: array<vec4u>;
var<storage, read> k: array<vec4u>;
var<storage, read> v: array<vec4u>;
var<storage, read> qScales: array<u32>;
var<storage, read> kScales: array<u32>;
var<storage, read> vScales: Unaligned<32>;
var<storage, read> keyLengths: array<i32>;
var<storage, read_write> out: Elements<32>;
var<storage, read_write> logSumExp: array<u32>;

const QUERY_TILE = 32u;
const KEY_TILE = 64u;
const LOWEST = -0x1.fffffep127f;
const KEYS_PER_WORD = select(1u, 4u, VALUE_KIND == BYTE);

// 16 KiB in all. Wherever x varies the address, it is the last index: no bank conflicts.
// [y, query of the quad, quad of depth]
var<workgroup> queryPanel: array<vec4u, 128>;
// Keys as [key of the quad, quad of depth, x], and then values as [word of keys, x].
var<workgroup> panel: array<vec4u, 256>;
// For four queries each: [y, key of the quad, x], or with four keys to a word [y, 0, x].
var<workgroup> weights: array<vec4u, 512>;
// For four queries each: [y, x].
var<workgroup> exchange: array<vec4u, 128>;

// For each of the lane's queries, the largest magnitude among the floats that it has met.
var<private> largestSeen: vec4u;
// The same for the floats of k and v that the lane has staged, which all queries meet.
var<private> largestShared: vec4u;

struct Place {
  head: u32,
  kvHead: u32,
  firstQuery: u32,
  firstCol: u32,
  // The keys before the padding, which is never read.
  length: u32,
}

fn placeOf(group: u32) -> Place {
  let tiles = ceilDiv(params.queries, QUERY_TILE);
  let head = group / tiles / params.slices;
  // Under a causal mask the last queries have the most work, so they start first.
  let firstQuery = (tiles - 1 - group % tiles) * QUERY_TILE;
  var length = params.keys;
  if (KEY_LENGTHS) { length = min(length, u32(max(keyLengths[head / params.heads], 0))); }
  let firstCol = group / tiles % params.slices * 128;
  return Place(head, head / params.headsPerKv, firstQuery, firstCol, length);
}

// How many keys each query sees.
fn visibleKeys(place: Place, query: vec4u) -> vec4u {
  if (params.causal == 0) { return vec4u(place.length); }
  let reach = min(query + 1, vec4u(params.queries)) + params.keys;
  return min(max(reach, vec4u(params.queries)) - params.queries, vec4u(place.length));
}

fn stageQueries(place: Place, firstQuad: u32, lane: u32) {
  let query = min(place.firstQuery + lane / 4, params.queries - 1);
  let quad = firstQuad + lane % 4;
  var words = vec4u();
  if (quad < params.dimQuads) {
    words = q[(place.head * params.queries + query) * params.dimQuads + quad];
  }
  queryPanel[lane] = words;
  if (SCORE_KIND == FLOAT) {
    let own = select(vec4u(), vec4u(largestOf(magnitudes(words))), QUAD == vec4u(lane / 4 % 4));
    largestSeen = max(largestSeen, own);
  }
}

fn stageKeys(place: Place, firstKey: u32, firstQuad: u32, slot: u32) {
  let key = min(firstKey + slot % 16 * 4 + slot / 64, place.length - 1);
  let quad = firstQuad + slot / 16 % 4;
  var words = vec4u();
  if (quad < params.dimQuads) {
    words = k[(place.kvHead * params.keyPitch + key) * params.dimQuads + quad];
  }
  panel[slot] = words;
  if (SCORE_KIND == FLOAT) { largestShared = max(largestShared, magnitudes(words)); }
}

fn stageValues(place: Place, firstWord: u32, firstCol: u32, slot: u32) {
  let keyWords = ceilDiv(place.length, KEYS_PER_WORD);
  let across = ceilDiv(params.valueDim, 4);
  let word = firstWord + slot / 16;
  let quad = firstCol / 4 + slot % 16;
  var words = vec4u();
  if (word < keyWords && quad < across) {
    let at = (place.kvHead * params.valuePitch + word) * across + quad;
    if (HALF_VALUES) {
      let both = v[at / 2];
      let pairs = select(both.xxyy, both.zzww, at % 2 == 1);
      words = fromF16(lowBits(pairs >> vec4u(0, 16, 0, 16), 16));
    } else {
      words = v[at];
    }
  }
  panel[slot] = words;
  if (VALUE_KIND == FLOAT) { largestShared = max(largestShared, magnitudes(words)); }
}

// The products of the lane's keys (rows) and queries (columns).
fn multiplyKeys(place: Place, firstKey: u32, lane: u32) -> Block {
  var sums: Block;
  for (var firstQuad = 0u; firstQuad < params.dimQuads; firstQuad += 4) {
    workgroupBarrier();
    if (firstKey == 0 || params.dimQuads > 4) { stageQueries(place, firstQuad, lane); }
    stageKeys(place, firstKey, firstQuad, lane);
    stageKeys(place, firstKey, firstQuad, lane + LANES);
    workgroupBarrier();
    for (var quad = 0u; quad < 4; quad++) {
      let i = lane / 16 * 16 + quad;
      let j = quad * 16 + lane % 16;
      let queries = Block(queryPanel[i], queryPanel[i + 4], queryPanel[i + 8], queryPanel[i + 12]);
      let keys = Block(panel[j], panel[j + 64], panel[j + 128], panel[j + 192]);
      sums = addOuters(SCORE_KIND, sums, transposed(keys), transposed(queries));
    }
  }
  return sums;
}

// One key's scores for the lane's queries, and LOWEST where it is masked.
fn scoresOf(place: Place, key: u32, sums: vec4u, factor: vec4f, visible: vec4u) -> vec4f {
  var scores = asFloats(sums) * factor;
  var largest = vec4u();
  if (SCORE_KIND == BYTE) {
    let groups = ceilDiv(params.keyCapacity, params.keyGroup);
    let scale = vec4u(kScales[place.kvHead * groups + min(key, place.length - 1) / params.keyGroup]);
    scores = vec4f(bitcast<vec4i>(sums)) * asFloats(scale) * factor;
    largest = magnitudes(scale);
  }
  let seen = vec4u(key) < visible;
  largestSeen = max(largestSeen, select(vec4u(), max(largest, magnitudes(asBits(scores))), seen));
  return select(vec4f(LOWEST), scores, seen);
}

// exp(score - peak), and 0 for a masked score or where that would be subnormal.
fn weightOf(score: vec4f, peak: vec4f) -> vec4f {
  return select(vec4f(), exp(score - peak), (score > vec4f(LOWEST)) & (score >= peak - 87));
}

fn roundedWeight(weight: vec4f) -> vec4u {
  if (VALUE_KIND == BYTE) { return vec4u(round(127 * weight)); }
  if (SCORE_KIND == BYTE) { return roundOff(asBits(weight), 13) << vec4u(13); }
  return asBits(weight);
}

fn shareWeights(place: Place, key: u32, p: mat4x4f, lane: u32) {
  let at = lane / 16 * 64 + lane % 16;
  var w = Block(roundedWeight(p[0]), roundedWeight(p[1]), roundedWeight(p[2]), roundedWeight(p[3]));
  if (SCALED_VALUES) {
    let keys = place.kvHead * params.keyCapacity + min(key + QUAD, vec4u(place.length - 1));
    let scales = asFloats(gather_vScales(keys));
    w = Block(
      asBits(asFloats(w[0]) * scales.x),
      asBits(asFloats(w[1]) * scales.y),
      asBits(asFloats(w[2]) * scales.z),
      asBits(asFloats(w[3]) * scales.w),
    );
  }
  if (VALUE_KIND == BYTE) {
    weights[at] = w[0] | (w[1] << vec4u(8)) | (w[2] << vec4u(16)) | (w[3] << vec4u(24));
  } else {
    weights[at] = w[0];
    weights[at + 16] = w[1];
    weights[at + 32] = w[2];
    weights[at + 48] = w[3];
  }
}

fn carried(earlier: vec4f, shrink: f32, sums: vec4u) -> vec4f {
  return earlier * shrink + select(asFloats(sums), vec4f(bitcast<vec4i>(sums)), VALUE_KIND == BYTE);
}

// Shrinks the lane's outputs so far, a query in each column, and adds this tile's weighted values.
fn addValues(place: Place, firstKey: u32, firstCol: u32, lane: u32, earlier: mat4x4f, shrink: vec4f) -> mat4x4f {
  var sums: Block;
  for (var first = 0u; first < KEY_TILE / KEYS_PER_WORD; first += 16) {
    workgroupBarrier();
    stageValues(place, firstKey / KEYS_PER_WORD + first, firstCol, lane);
    stageValues(place, firstKey / KEYS_PER_WORD + first, firstCol, lane + LANES);
    workgroupBarrier();
    for (var i = 0u; i < 16; i++) {
      let word = select(i % 4 * 16 + (first + i) / 4, i, VALUE_KIND == BYTE);
      sums = addOuter(VALUE_KIND, sums, weights[lane / 16 * 64 + word], panel[i * 16 + lane % 16]);
    }
  }
  return mat4x4f(
    carried(earlier[0], shrink.x, sums[0]),
    carried(earlier[1], shrink.y, sums[1]),
    carried(earlier[2], shrink.z, sums[2]),
    carried(earlier[3], shrink.w, sums[3]),
  );
}

// What is known of the lane's four queries once all keys are done.
struct Totals {
  denominator: vec4f,
  poisoned: vec4<bool>,
  seesKeys: vec4<bool>,
}

fn gatherTotals(lane: u32, denominator: vec4f, visible: vec4u) -> Totals {
  workgroupBarrier();
  exchange[lane] = asBits(denominator);
  queryPanel[lane] = largestSeen;
  panel[lane] = largestShared;
  workgroupBarrier();
  var sum = vec4f();
  var largest = vec4u();
  for (var x = 0u; x < 16; x++) {
    sum += asFloats(exchange[lane / 16 * 16 + x]);
    largest = max(largest, queryPanel[lane / 16 * 16 + x]);
  }
  var staged = vec4u();
  if (VALUE_KIND == FLOAT) {
    for (var i = 0u; i < LANES; i++) {
      staged = max(staged, panel[i]);
    }
  }
  return Totals(sum, nonFinite(max(largest, vec4u(largestOf(staged)))), visible > vec4u());
}

fn storeOutputs(place: Place, firstQuery: u32, col: u32, outputs: mat4x4f, totals: Totals) {
  var scale = asBits(vec4f(1));
  var steps = 1.0;
  if (VALUE_KIND == BYTE) {
    scale = load_vScales(place.kvHead * params.valueDim + col, (place.kvHead + 1) * params.valueDim);
    steps = 127;
  }
  for (var i = 0u; i < 4 && firstQuery + i < params.queries; i++) {
    let start = (place.head * params.queries + firstQuery + i) * params.valueDim;
    let values = outputs[i] / (steps * totals.denominator[i]) * asFloats(scale);
    let bits = bitsOrNan(values, vec4(totals.poisoned[i]) | nonFinite(scale));
    store_out(start + col, start + params.valueDim, select(vec4u(), bits, totals.seesKeys[i]));
  }
}

fn storeLogSumExp(place: Place, firstQuery: u32, peak: vec4f, totals: Totals) {
  let bits = bitsOrNan(peak + log(totals.denominator), totals.poisoned);
  for (var i = 0u; i < 4 && firstQuery + i < params.queries; i++) {
    logSumExp[place.head * params.queries + firstQuery + i] = select(0, bits[i], totals.seesKeys[i]);
  }
}

fn main(group: u32, lane: u32) {
  let place = placeOf(group);
  let firstQuery = place.firstQuery + lane / 16 * 4;
  let visible = visibleKeys(place, firstQuery + QUAD);
  var factor = vec4f(params.scale);
  if (SCORE_KIND == BYTE) {
    let at = place.head * ceilDiv(params.queries, params.queryGroup)
      + min(firstQuery + QUAD, vec4u(params.queries - 1)) / params.queryGroup;
    let scales = vec4u(qScales[at.x], qScales[at.y], qScales[at.z], qScales[at.w]);
    factor *= asFloats(scales);
    largestSeen = magnitudes(scales);
  }

  var peak = vec4f(LOWEST);
  var denominator = vec4f();
  var near: mat4x4f;
  var far: mat4x4f;
  let endKey = visibleKeys(place, vec4u(place.firstQuery + QUERY_TILE - 1)).x;
  for (var firstKey = 0u; firstKey < endKey; firstKey += KEY_TILE) {
    let sums = multiplyKeys(place, firstKey, lane);
    let key = firstKey + lane % 16 * 4;
    let s = mat4x4f(
      scoresOf(place, key, sums[0], factor, visible),
      scoresOf(place, key + 1, sums[1], factor, visible),
      scoresOf(place, key + 2, sums[2], factor, visible),
      scoresOf(place, key + 3, sums[3], factor, visible),
    );
    exchange[lane] = asBits(max(max(s[0], s[1]), max(s[2], s[3])));
    workgroupBarrier();
    let earlierPeak = peak;
    for (var x = 0u; x < 16; x++) {
      peak = max(peak, asFloats(exchange[lane / 16 * 16 + x]));
    }
    let shrink = weightOf(earlierPeak, peak);
    let p = mat4x4f(weightOf(s[0], peak), weightOf(s[1], peak), weightOf(s[2], peak), weightOf(s[3], peak));
    denominator = denominator * shrink + (p[0] + p[1]) + (p[2] + p[3]);
    shareWeights(place, key, p, lane);
    near = addValues(place, firstKey, place.firstCol, lane, near, shrink);
    if (WIDE) { far = addValues(place, firstKey, place.firstCol + 64, lane, far, shrink); }
  }

  let totals = gatherTotals(lane, denominator, visible);
  let col = place.firstCol + lane % 16 * 4;
  storeOutputs(place, firstQuery, col, near, totals);
  if (WIDE) { storeOutputs(place, firstQuery, col + 64, far, totals); }
  if (LOG_SUM_EXP && col == 0) { storeLogSumExp(place, firstQuery, peak, totals); }
}
