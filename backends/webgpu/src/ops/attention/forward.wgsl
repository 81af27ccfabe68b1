// Online softmax by the products of tiles.wgsl. The own rows are queries, and the others keys.

// q and k are row-major words; v is depth-major, with keys as its depth.
var<storage, read> q: array<vec4u>;
var<storage, read> k: array<vec4u>;
var<storage, read> v: array<vec4u>;
var<storage, read> qScales: array<f32>;
var<storage, read> kScales: array<f32>;

// Codes may be summed in f32. They are then widened on their way into workgroup memory.
const WIDENS_ROWS = PRECISION != F32 && SCORE_KIND == FLOAT;
const WIDENS_VALUES = PRECISION == I8 && VALUE_KIND == FLOAT;

// For four queries each: [block, y, x].
var<workgroup> exchange: array<vec4u, 128 * BLOCKS>;

struct Place {
  head: u32,
  kvHead: u32,
  firstQuery: u32,
  firstCol: u32,
  length: u32,
}

fn placeOf(group: u32) -> Place {
  let tiles = ceilDiv(params.queries, OWN_ROWS);
  let head = group / tiles / params.slices;
  // Under a causal mask the last queries have the most work, so they start first.
  let firstQuery = (tiles - 1 - group % tiles) * OWN_ROWS;
  let firstCol = group / tiles % params.slices * 64 * PANELS;
  return Place(head, head / params.headsPerKv, firstQuery, firstCol, lengthOf(head));
}

fn fetchOwn(source: u32, place: Place, row: u32, quad: u32) -> vec4u {
  let start = (place.head * params.queries + min(place.firstQuery + row, params.queries - 1)) * params.dimQuads;
  if (WIDENS_ROWS) { return vec4u(q[start + quad / 4][quad % 4]); }
  return q[start + quad];
}

fn fetchOther(source: u32, place: Place, key: u32, quad: u32) -> vec4u {
  let start = (place.kvHead * params.keyPitch + min(key, place.length - 1)) * params.dimQuads;
  if (WIDENS_ROWS) { return vec4u(k[start + quad / 4][quad % 4]); }
  return k[start + quad];
}

fn widenRow(fetched: vec4u) -> vec4u {
  if (WIDENS_ROWS) { return asBits(vec4f(signExtend(fetched >> (8 * QUAD), 8))); }
  return fetched;
}

fn fetchValues(source: u32, place: Place, word: u32, quad: u32) -> vec4u {
  let across = ceilDiv(params.valueDim, 4);
  if (word * ROWS_PER_WORD >= place.length || quad >= across) { return vec4u(); }
  let at = (place.kvHead * params.valuePitch + select(word, word / 4, WIDENS_VALUES)) * across + quad;
  if (!HALF_VALUES) { return v[at]; }
  return vec4u(v[at / 2][at % 2 * 2], v[at / 2][at % 2 * 2 + 1], 0, 0);
}

fn widenValues(fetched: vec4u, word: u32) -> vec4u {
  if (HALF_VALUES) { return fromF16(lowBits(fetched.xxyy >> vec4u(0, 16, 0, 16), 16)); }
  if (WIDENS_VALUES) { return asBits(vec4f(signExtend(fetched >> vec4u(word % 4 * 8), 8))); }
  return fetched;
}

fn valuesOf(kind: u32, sums: vec4u) -> vec4f {
  return select(vec4f(bitcast<vec4i>(sums)), asFloats(sums), kind == FLOAT);
}

// The state of the softmax of four queries.
struct Softmax {
  factor: vec4f,
  visible: vec4u,
  peak: vec4f,
  // These two are the lane's share. The second is the largest magnitude among the scores.
  denominator: vec4f,
  largest: vec4u,
}

fn startSoftmax(place: Place, query: u32) -> Softmax {
  var factor = vec4f(params.scale);
  if (PRECISION != F32) {
    let at = queryScaleAt(place.head, query + QUAD);
    factor *= vec4f(qScales[at.x], qScales[at.y], qScales[at.z], qScales[at.w]);
  }
  return Softmax(factor, visibleKeys(place.length, query + QUAD), vec4f(LOWEST), vec4f(), vec4u());
}

fn weightWords(weight: vec4f, valueScale: f32) -> vec4u {
  let rounded = roundedWeight(weight);
  if (PRECISION == I8_F16) { return asBits(asFloats(rounded) * valueScale); }
  return select(rounded, asBits(vec4f(rounded)), WIDENS_VALUES);
}

fn main(group: u32, lane: u32) {
  let place = placeOf(group);
  let firstQuery = place.firstQuery + lane / 16 * 4;
  let team = lane / 16 * 16;
  var softmax: array<Softmax, BLOCKS>;
  for (const b < BLOCKS) { softmax[b] = startSoftmax(place, firstQuery + 32 * b); }
  var outputs: array<array<mat4x4f, BLOCKS>, PANELS>;

  let quads = params.dimQuads * select(1u, 4u, WIDENS_ROWS);
  let endKey = visibleKeys(place.length, vec4u(place.firstQuery + OWN_ROWS - 1)).x;
  for (var firstKey = 0u; firstKey < endKey; firstKey += KEY_TILE) {
    let key = firstKey + lane % 16 * 4 + QUAD;
    var keyScale = vec4f(1);
    if (PRECISION != F32) {
      let at = keyScaleAt(place.kvHead, place.length, key);
      keyScale = vec4f(kScales[at.x], kScales[at.y], kScales[at.z], kScales[at.w]);
    }
    var valueScale = vec4f(1);
    if (PRECISION == I8_F16 && params.scaledValues != 0) {
      let at = place.kvHead * params.keyCapacity + min(key, vec4u(place.length - 1));
      valueScale = vec4f(vScales[at.x], vScales[at.y], vScales[at.z], vScales[at.w]);
    }

    var sums = multiplyRows(0, place, firstKey, quads, lane);
    var scores: array<mat4x4f, BLOCKS>;
    for (const b < BLOCKS) {
      var peak = softmax[b].peak;
      for (const i < 4) {
        let score = valuesOf(SCORE_KIND, sums[b][i]) * keyScale[i] * softmax[b].factor;
        scores[b][i] = select(vec4f(LOWEST), score, vec4u(key[i]) < softmax[b].visible);
        softmax[b].largest = max(softmax[b].largest, magnitudes(asBits(scores[b][i])));
        peak = max(peak, scores[b][i]);
      }
      exchange[b * LANES + lane] = asBits(peak);
    }
    workgroupBarrier();

    var shrink: array<vec4f, BLOCKS>;
    for (const b < BLOCKS) {
      var peak = vec4f(LOWEST);
      for (var x = 0u; x < 16; x++) { peak = max(peak, asFloats(exchange[b * LANES + team + x])); }
      shrink[b] = weightOf(softmax[b].peak, peak);
      softmax[b].peak = peak;
      softmax[b].denominator *= shrink[b];
      var words: Block;
      for (const i < 4) {
        let weight = weightOf(scores[b][i], peak);
        softmax[b].denominator += weight;
        words[i] = weightWords(weight, valueScale[i]);
      }
      shareWeights(b, words, lane);
    }
    for (const p < PANELS) {
      sums = addWeighted(0, place, firstKey, place.firstCol + 64 * p, Blocks(), lane);
      for (const b < BLOCKS) {
        for (const i < 4) { outputs[p][b][i] = outputs[p][b][i] * shrink[b][i] + valuesOf(VALUE_KIND, sums[b][i]); }
      }
    }
  }

  workgroupBarrier();
  for (const b < BLOCKS) {
    exchange[b * LANES + lane] = asBits(softmax[b].denominator);
    ownPanel[b * LANES + lane] = softmax[b].largest;
  }
  workgroupBarrier();
  for (const b < BLOCKS) {
    var denominator = vec4f();
    var largest = vec4u();
    for (var x = 0u; x < 16; x++) {
      denominator += asFloats(exchange[b * LANES + team + x]);
      largest = max(largest, ownPanel[b * LANES + team + x]);
    }
    let peak = softmax[b].peak;
    let visible = softmax[b].visible;
    // A loop, since storing is long. Constants index `outputs`, which keeps it in registers.
    for (var row = 0u; row < 4 && firstQuery + 32 * b + row < params.queries; row++) {
      let total = Total(peak[row], denominator[row], largest[row] >= INFINITY, visible[row] > 0);
      for (const p < PANELS) {
        var sums = vec4f();
        for (const i < 4) { sums = select(sums, outputs[p][b][i], i == row); }
        let col = place.firstCol + 64 * p + lane % 16 * 4;
        storeOutputs(place.head * params.queries + firstQuery + 32 * b + row, col, sums, total);
      }
    }
  }
}
