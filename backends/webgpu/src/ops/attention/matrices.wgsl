// I8 attention by subgroup matrices, for heads of up to HEAD channels. A subgroup has FRAGMENT_ROWS
// queries. WGSL cannot reach the elements of a matrix, so scores, weights and weighted values each
// pass through the query's row of workgroup memory, whose quads a TEAM of lanes takes in turn.

var<storage, read> q: array<vec4u>;
var<storage, read> k: array<vec4u>;
var<storage, read> v: array<vec4u>;
var<storage, read> qScales: array<f32>;
var<storage, read> kScales: array<u32>;

const QUERY_TILE = LANES / TEAM;
const HEAD_QUADS = HEAD / 16;
const LOG2_E = 1.4426950408889634;

// Workgroup memory, in quads. The spare ones in each pitch avoid bank conflicts. A query's row has its
// 16 quads of scores and then its 4 of weights, or else its weighted values.
const WEIGHTS = 16u;
// Keys, and in their turn the columns of the values.
const PANEL = QUERY_TILE * ROW_PITCH;
const KEY_PITCH = HEAD_QUADS + 1;
const VALUE_PITCH = 5u;
const KEY_SCALES = PANEL + HEAD * VALUE_PITCH;

struct Place {
  kvHead: u32,
  length: u32,
}

struct Keys {
  quads: array<vec4u, KEY_LOADS>,
  scales: vec4u,
}

fn fetchKeys(place: Place, firstKey: u32, lane: u32) -> Keys {
  var keys: Keys;
  if (firstKey >= place.length) { return keys; }
  if (lane % HEAD_QUADS < params.dimQuads) {
    for (const i < KEY_LOADS) {
      let key = min(firstKey + (lane + i * LANES) / HEAD_QUADS, place.length - 1);
      keys.quads[i] = k[(place.kvHead * params.keyPitch + key) * params.dimQuads + lane % HEAD_QUADS];
    }
  }
  if (lane < 16) {
    let at = keyScaleAt(place.kvHead, place.length, firstKey + 4 * lane + QUAD);
    keys.scales = vec4u(kScales[at.x], kScales[at.y], kScales[at.z], kScales[at.w]);
  }
  return keys;
}

// Four columns, at the words of keys that make quad `loader % 4` of their rows in the panel. Each
// member of a team writes its weights side by side, so the words take that order too.
fn fetchValues(place: Place, firstKey: u32, loader: u32) -> Block {
  var block: Block;
  let across = ceilDiv(params.valueDim, 4);
  if (loader / 4 >= across) { return block; }
  let position = loader % 4 * 4 + QUAD;
  let word = firstKey / 4 + position % SCORE_QUADS * TEAM + position / SCORE_QUADS;
  // Words past the end have no weight.
  let at = (place.kvHead * params.valuePitch + min(word, vec4u((place.length - 1) / 4))) * across + loader / 4;
  return Block(v[at.x], v[at.y], v[at.z], v[at.w]);
}

// The low bytes of four numbers that ROUNDER has been added to.
fn joinRounded(rounded: vec4f) -> u32 {
  const high = bitcast<u32>(ROUNDER);
  const excess = high + ((high & 0xffffff) << 8);
  return dot(asBits(rounded), vec4u(1, 1 << 8, 1 << 16, 1 << 24)) - excess;
}

fn main(group: u32, lane: u32) {
  let tiles = ceilDiv(params.queries, QUERY_TILE);
  let head = group / tiles;
  // Under a causal mask the last queries have the most work, so they start first.
  let firstQuery = (tiles - 1 - group % tiles) * QUERY_TILE;
  let place = Place(head / params.headsPerKv, lengthOf(head));
  let member = lane % TEAM;
  let query = firstQuery + lane / TEAM;
  let row = lane / TEAM * ROW_PITCH;
  let rows = lane / SUBGROUP_LANES * FRAGMENT_ROWS * ROW_PITCH;
  let visible = visibleKeys(place.length, vec4u(query)).x;
  let factor = params.scale * LOG2_E * qScales[queryScaleAt(head, vec4u(query)).x];

  let start = (head * params.queries + min(query, params.queries - 1)) * params.dimQuads;
  for (var quad = member; quad < HEAD_QUADS; quad += TEAM) {
    var words = vec4u();
    if (quad < params.dimQuads) { words = q[start + quad]; }
    putQuad(row + quad, words);
  }
  workgroupBarrier();
  var queries: array<Left, HEAD_PARTS>;
  for (const part < HEAD_PARTS) { queries[part] = loadLeft(rows, part, ROW_PITCH); }

  var peak = LOWEST;
  var denominator = 0.0;
  var largestScales = vec4u();
  var outputs: array<vec4f, OUTPUT_QUADS>;
  var keys = fetchKeys(place, 0, lane);
  let endKey = visibleKeys(place.length, vec4u(firstQuery + QUERY_TILE - 1)).x;
  for (var firstKey = 0u; firstKey < endKey; firstKey += KEY_TILE) {
    for (const i < KEY_LOADS) {
      putQuad(PANEL + (lane + i * LANES) / HEAD_QUADS * KEY_PITCH + lane % HEAD_QUADS, keys.quads[i]);
    }
    if (lane < 16) { putQuad(KEY_SCALES + lane, keys.scales); }
    largestScales = max(largestScales, magnitudes(keys.scales));
    workgroupBarrier();

    var values: array<Block, VALUE_LOADS>;
    for (const i < VALUE_LOADS) { values[i] = fetchValues(place, firstKey, lane + i * LANES); }
    var products: array<Sums, ACROSS>;
    for (const j < ACROSS) { products[j] = Sums(); }
    for (const part < HEAD_PARTS) {
      for (const j < ACROSS) {
        let right = loadRight(PANEL + j * FRAGMENT_COLS * KEY_PITCH, part, KEY_PITCH);
        products[j] = subgroupMatrixMultiplyAccumulate(queries[part], right, products[j]);
      }
    }
    for (const j < ACROSS) { storeSums(rows + j * FRAGMENT_COLS / 4, ROW_PITCH, products[j]); }
    workgroupBarrier();

    var scores: array<vec4f, SCORE_QUADS>;
    for (const j < SCORE_QUADS) {
      let quad = j * TEAM + member;
      scores[j] = vec4f(bitcast<vec4i>(getQuad(row + quad))) * asFloats(getQuad(KEY_SCALES + quad)) * factor;
    }
    for (const i < VALUE_LOADS) {
      let loader = lane + i * LANES;
      if (loader < HEAD) { putBlock(PANEL + loader / 4 * 4 * VALUE_PITCH + loader % 4, VALUE_PITCH, transposed(values[i])); }
    }
    keys = fetchKeys(place, firstKey + KEY_TILE, lane);
    if (firstKey + KEY_TILE > visible) {
      for (const j < SCORE_QUADS) {
        scores[j] = select(vec4f(LOWEST), scores[j], firstKey + 4 * (j * TEAM + member) + QUAD < vec4u(visible));
      }
    }
    var peaks = vec4f(peak);
    for (const j < SCORE_QUADS) { peaks = max(peaks, scores[j]); }
    var raised = max(max(peaks.x, peaks.y), max(peaks.z, peaks.w));
    for (var gap = 1u; gap < TEAM; gap *= 2) { raised = max(raised, subgroupShuffleXor(raised, gap)); }
    let shrink = exp2(peak - raised);
    peak = raised;
    var sums = vec4f();
    for (const j < WEIGHT_QUADS) {
      var words: vec4u;
      for (const i < 4) {
        let weight = exp2(scores[4 * j + i] - peak);
        sums += weight;
        words[i] = joinRounded(127 * weight + ROUNDER);
      }
      putQuad(row + WEIGHTS + member * WEIGHT_QUADS + j, words);
    }
    denominator = denominator * shrink + sumOf(sums);
    workgroupBarrier();

    var weights: array<Left, KEY_PARTS>;
    for (const part < KEY_PARTS) { weights[part] = loadLeft(rows + WEIGHTS, part, ROW_PITCH); }
    for (const p < PANELS) {
      for (const j < ACROSS) { products[j] = Sums(); }
      for (const part < KEY_PARTS) {
        for (const j < ACROSS) {
          let right = loadRight(PANEL + (64 * p + j * FRAGMENT_COLS) * VALUE_PITCH, part, VALUE_PITCH);
          products[j] = subgroupMatrixMultiplyAccumulate(weights[part], right, products[j]);
        }
      }
      for (const j < ACROSS) { storeSums(rows + 16 * p + j * FRAGMENT_COLS / 4, ROW_PITCH, products[j]); }
    }
    workgroupBarrier();
    for (const j < OUTPUT_QUADS) {
      outputs[j] = outputs[j] * shrink + vec4f(bitcast<vec4i>(getQuad(row + j * TEAM + member)));
    }
  }

  // Through workgroup memory, so that one loop stores them and `outputs` stays in registers.
  for (const j < OUTPUT_QUADS) { putQuad(row + j * TEAM + member, asBits(outputs[j])); }
  if (lane < 16) { putQuad(KEY_SCALES + lane, largestScales); }
  workgroupBarrier();
  for (var gap = 1u; gap < TEAM; gap *= 2) { denominator += subgroupShuffleXor(denominator, gap); }
  var largest = magnitudes(asBits(vec4f(peak, factor, 0, 0)));
  for (var i = 0u; i < 16; i++) { largest = max(largest, getQuad(KEY_SCALES + i)); }
  let total = Total(peak, denominator, any(nonFinite(largest)), visible > 0);
  for (var quad = member; query < params.queries && 4 * quad < params.valueDim; quad += TEAM) {
    storeOutputs(head * params.queries + query, 4 * quad, asFloats(getQuad(row + quad)), total);
  }
}
