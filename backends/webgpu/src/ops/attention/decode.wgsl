// One split of the keys for a unit of rows, with k and v read in place. Lane 4 j + i scores key j of
// a tile for row i. Lane 32 j + x then sums columns 4x.. of every eighth key from j on.

struct Params {
  splitKeys: u32,
}

var<storage, read> q: array<vec4u>;
var<storage, read> k: array<vec4u>;
var<storage, read> v: Elements<VALUE_BITS>;
var<storage, read> qScales: array<f32>;
var<storage, read> kScales: array<f32>;
var<storage, read> vScales: array<f32>;
var<storage, read_write> partials: array<vec4u>;

const SCORE_KIND = select(BYTE, FLOAT, PRECISION == F32);

var<workgroup> exchange: array<vec4u, LANES>;
var<workgroup> weights: array<u32, LANES>;
// As integers that order as the floats do.
var<workgroup> peaks: array<atomic<u32>, 4>;

struct Place {
  unit: u32,
  split: u32,
  firstCol: u32,
  kvHead: u32,
  length: u32,
  startKey: u32,
  endKey: u32,
}

fn placeOf(group: u32) -> Place {
  let split = group % params.splits;
  let unit = group / params.splits / params.slices;
  let kvHead = unit / ceilDiv(rowsPerKv(), 4);
  let length = lengthOf(kvHead * params.headsPerKv);
  let firstCol = group / params.splits % params.slices * 128;
  let startKey = split * params.splitKeys;
  return Place(unit, split, firstCol, kvHead, length, startKey, min(length, startKey + params.splitKeys));
}

struct Rows {
  starts: vec4u,
  // Of the lane's own row.
  factor: f32,
  visible: u32,
}

fn rowsOf(place: Place, lane: u32) -> Rows {
  let first = place.unit % ceilDiv(rowsPerKv(), 4) * 4;
  let rows = place.kvHead * rowsPerKv() + min(first + QUAD, vec4u(rowsPerKv() - 1));
  let own = rows[lane % 4];
  let query = vec4u(own % params.queries);
  var factor = params.scale;
  if (PRECISION != F32) { factor *= qScales[queryScaleAt(own / params.queries, query).x]; }
  return Rows(rows * params.dimQuads, factor, visibleKeys(place.length, query).x);
}

// The lane's score, or LOWEST if it is masked. A key's four lanes share out its quads.
fn scoreOf(place: Place, rows: Rows, firstKey: u32, lane: u32) -> f32 {
  let key = firstKey + lane / 4;
  let start = (place.kvHead * params.keyPitch + min(key, place.length - 1)) * params.dimQuads;
  var factor = 1.0;
  if (PRECISION != F32) { factor = kScales[keyScaleAt(place.kvHead, place.length, vec4u(key)).x]; }
  var sums = vec4u();
  for (var quad = lane % 4; quad < params.dimQuads; quad += 4) {
    let at = rows.starts + quad;
    let words = k[start + quad];
    let queries = transposed(Block(q[at.x], q[at.y], q[at.z], q[at.w]));
    for (const i < 4) { sums = addProducts(SCORE_KIND, sums, words[i], queries[i]); }
  }
  exchange[lane] = sums;
  workgroupBarrier();
  sums = vec4u();
  for (const i < 4) { sums = addSums(SCORE_KIND, sums, exchange[lane / 4 * 4 + i]); }
  let sum = select(f32(bitcast<i32>(sums[lane % 4])), bitcast<f32>(sums[lane % 4]), PRECISION == F32);
  return select(LOWEST, sum * factor * rows.factor, key < rows.visible);
}

// The greatest of all that the lanes of each row have ever brought.
fn raisePeaks(score: f32, lane: u32) -> vec4f {
  atomicMax(&peaks[lane % 4], ordered(asBits(vec4f(score))).x);
  workgroupBarrier();
  var keys: vec4u;
  for (const i < 4) { keys[i] = atomicLoad(&peaks[i]); }
  return asFloats(fromOrdered(keys));
}

// I8 rounds each weight against the peak of all keys so far, so a split must know those before it.
fn findPeaks(group: u32, lane: u32) {
  let place = placeOf(group);
  let rows = rowsOf(place, lane);
  var peak = vec4f(LOWEST);
  for (var firstKey = place.startKey; firstKey < place.endKey; firstKey += KEY_TILE) {
    peak = raisePeaks(scoreOf(place, rows, firstKey, lane), lane);
  }
  if (lane == 0 && place.firstCol == 0) { partials[recordAt(place.unit, place.split) + OWN_PEAK] = asBits(peak); }
}

fn widened(fields: vec4u) -> vec4u {
  if (PRECISION == I8) { return bitcast<vec4u>(signExtend(fields, 8)); }
  if (PRECISION == I8_F16) { return fromF16(fields); }
  return fields;
}

fn addWeightedValues(sums: vec4u, weight: u32, values: vec4u) -> vec4u {
  if (PRECISION == I8) { return sums + weight * values; }
  return addProducts(FLOAT, sums, weight, values);
}

fn main(group: u32, lane: u32) {
  let place = placeOf(group);
  let rows = rowsOf(place, lane);
  let col = place.firstCol + lane % 32 * 4;
  var earlier = LOWEST;
  if (PRECISION == I8 && lane / 4 < place.split) {
    earlier = bitcast<f32>(partials[recordAt(place.unit, lane / 4) + OWN_PEAK][lane % 4]);
  }

  var peak = vec4f(LOWEST);
  var denominator = 0.0;
  var largest = 0u;
  var outputs: mat4x4f;
  for (var firstKey = place.startKey; firstKey < place.endKey; firstKey += KEY_TILE) {
    var values: array<vec4u, 8>;
    for (const j < 8) {
      let key = firstKey + 8 * j + lane / 32;
      let start = (place.kvHead * params.keyCapacity + key) * params.valueDim;
      values[j] = load_v(start + col, select(0, start + params.valueDim, key < place.length));
    }
    let score = scoreOf(place, rows, firstKey, lane);
    largest = max(largest, bitcast<u32>(score) & ~SIGN);
    let raised = raisePeaks(max(score, earlier), lane);
    let shrink = weightOf(peak, raised);
    peak = raised;
    let weight = weightOf(vec4f(score), vec4f(peak[lane % 4]));
    denominator = denominator * shrink[lane % 4] + weight.x;
    var word = roundedWeight(weight).x;
    if (PRECISION == I8_F16 && params.scaledValues != 0) {
      let key = place.kvHead * params.keyCapacity + min(firstKey + lane / 4, place.length - 1);
      word = bitcast<u32>(bitcast<f32>(word) * vScales[key]);
    }
    weights[lane] = word;
    workgroupBarrier();
    var sums = Block();
    for (const j < 8) {
      let words = widened(values[j]);
      for (const i < 4) { sums[i] = addWeightedValues(sums[i], weights[4 * (8 * j + lane / 32) + i], words); }
    }
    for (const i < 4) {
      outputs[i] = outputs[i] * shrink[i] + select(asFloats(sums[i]), vec4f(bitcast<vec4i>(sums[i])), PRECISION == I8);
    }
  }

  let record = recordAt(place.unit, place.split);
  for (const i < 4) {
    exchange[lane] = asBits(outputs[i]);
    workgroupBarrier();
    if (lane < 32 && col < params.valueDim) {
      var sum = vec4f();
      for (var j = 0u; j < 8; j++) { sum += asFloats(exchange[32 * j + lane]); }
      partials[record + SUMS + i * valueQuads() + col / 4] = asBits(sum);
    }
    workgroupBarrier();
  }
  exchange[lane] = vec4u(bitcast<u32>(denominator), largest, 0, 0);
  workgroupBarrier();
  if (lane > 0 || place.firstCol > 0) { return; }
  var denominators = vec4f();
  var largests = vec4u();
  for (var j = 0u; j < LANES; j += 4) {
    let shares = transposed(Block(exchange[j], exchange[j + 1], exchange[j + 2], exchange[j + 3]));
    denominators += asFloats(shares[0]);
    largests = max(largests, shares[1]);
  }
  partials[record + PEAK] = asBits(peak);
  partials[record + DENOMINATOR] = asBits(denominators);
  partials[record + LARGEST] = largests;
}
