// Moments as codes of a table: block8, block4 and rank1.

var<storage, read_write> m: Elements<CODE_BITS>;
var<storage, read_write> v: Elements<CODE_BITS>;
var<storage, read_write> mScales: array<u32>;
// With RANK1, the new maxima and then the old ones.
var<storage, read_write> vScales: array<u32>;

const M_TABLE = 0u;
const V_TABLE = 2u << CODE_BITS;

// The 4-bit table of v is (code + 1) / 16, so it needs no look-up. Each step below is exact.
fn secondValues(codes: vec4u) -> vec4f {
  if (CODE_BITS == 4) { return vec4f(codes + 1) * 0.0625; }
  return entriesAt(V_TABLE + codes);
}

fn secondCodes(scaled: vec4f) -> vec4u {
  if (CODE_BITS == 4) { return min(vec4u(max(ceil(16 * scaled - 1.5), vec4f())), vec4u(15)); }
  return nearestCodes(V_TABLE, CODE_BITS, scaled);
}

fn updateQuad(at: u32) -> Moments {
  if (at >= params.length) { return Moments(); }
  var vScale: vec4u;
  if (RANK1) {
    vScale = rank1Scales(params.slots, at, params.length);
  } else {
    vScale = vec4u(vScales[at / BLOCK]);
  }
  return update(at, Moments(
    timesScale(entriesAt(M_TABLE + load_m(at, params.length)), vec4u(mScales[at / BLOCK])),
    timesScale(secondValues(load_v(at, params.length)), vScale),
  ), mScales[at / BLOCK]);
}

// Four codes of m and of v, side by side.
fn encodeQuad(at: u32, fresh: Moments, scales: vec2u) -> vec2u {
  if (at >= params.length) { return vec2u(); }
  var vScale = scales.yyyy;
  if (RANK1) { vScale = rank1Scales(0, at, params.length); }
  let mCodes = nearestCodes(M_TABLE, CODE_BITS, scaledBy(asFloats(fresh.m), scales.xxxx));
  let floored = vec4(CODE_BITS == 8 && params.varianceFloor != 0 && scales.y > 0) & (fresh.v > vec4u());
  let vCodes = max(secondCodes(scaledBy(asFloats(fresh.v), vScale)), vec4u(floored));
  return vec2u(joinFields(mCodes, CODE_BITS), joinFields(vCodes, CODE_BITS));
}

fn storeWords(at: u32, words: vec2u) {
  if (at >= params.length) { return; }
  m[at / (32 / CODE_BITS)] = words.x;
  v[at / (32 / CODE_BITS)] = words.y;
}

fn main(group: u32, lane: u32) {
  if (isShut()) { return; }
  loadTables(lane);
  let at = 8 * (group * LANES + lane);
  var fresh: array<Moments, 2>;
  for (var i = 0u; i < 2; i++) { fresh[i] = updateQuad(at + 4 * i); }
  shareMaxima(lane, fresh[0], fresh[1]);
  let largest = maximaOf(lane / TEAM);
  let scales = vec2u(storedScale(largest.x), storedScale(largest.y));
  var codes: array<vec2u, 2>;
  for (var i = 0u; i < 2; i++) { codes[i] = encodeQuad(at + 4 * i, fresh[i], scales); }
  if (CODE_BITS == 4) {
    storeWords(at, codes[0] | (codes[1] << vec2u(16)));
  } else {
    storeWords(at, codes[0]);
    storeWords(at + 4, codes[1]);
  }
  if (lane % TEAM == 0 && at < params.length) {
    mScales[at / BLOCK] = scales.x;
    if (!RANK1) { vScales[at / BLOCK] = scales.y; }
  }
}
