// Moments as codes of pairs. A lane has four pairs. The tables are the codebooks of m and of v.

struct Params {
  tieMargin: f32,
}

var<storage, read_write> m: Elements<CODE_BITS>;
var<storage, read_write> v: Elements<CODE_BITS>;
// Plain f32: see polar-scales.wgsl.
var<storage, read_write> mScales: array<u32>;
var<storage, read_write> vScales: array<u32>;

const CODEWORDS = 1u << CODE_BITS;
const M_BOOK = 0u;
const V_BOOK = 2 * CODEWORDS;

// Each lane's four codes of m and of v, a byte each.
var<workgroup> chosen: array<vec2u, LANES>;

fn decodePairs(book: u32, codes: vec2u, scale: u32) -> vec4u {
  return timesScale(entriesAt(book + 2 * codes.xxyy + QUAD % 2), vec4u(scale));
}

// The lengths of the four pairs in two quads, taken without squaring anything tiny or huge.
fn pairLengths(low: vec4u, high: vec4u) -> vec4u {
  let x = magnitudes(vec4u(low.xz, high.xz));
  let y = magnitudes(vec4u(low.yw, high.yw));
  let longer = max(x, y);
  let ratio = scaledBy(asFloats(min(x, y)), longer);
  return timesScale(sqrt(1 + ratio * ratio), longer);
}

fn distancesTo(entry: u32, x: vec4f, y: vec4f) -> vec4f {
  return abs(x - entries[entry]) + abs(y - entries[entry + 1]);
}

fn encodePairs(book: u32, low: vec4u, high: vec4u, at: u32, scale: u32) -> u32 {
  if (scale == 0 || scale >= INFINITY) { return 0; }
  let x = scaledBy(asFloats(vec4u(low.xz, high.xz)), vec4u(scale));
  let y = scaledBy(asFloats(vec4u(low.yw, high.yw)), vec4u(scale));
  var least = distancesTo(book, x, y);
  for (var code = 1u; code < CODEWORDS; code++) {
    least = min(least, distancesTo(book + 2 * code, x, y));
  }
  var codes = vec4u(CODEWORDS - 1);
  for (var code = 0u; code < CODEWORDS; code++) {
    let near = distancesTo(book + 2 * code, x, y) <= least + params.tieMargin;
    codes = select(codes, min(codes, vec4u(code)), near);
  }
  return joinFields(zeroPast(codes, at / 2, ceilDiv(params.length, 2)), 8);
}

fn main(group: u32, lane: u32) {
  if (isShut()) { return; }
  loadTables(lane);
  let at = 8 * (group * LANES + lane);
  let pairs = ceilDiv(params.length, BLOCK) * (BLOCK / 2);
  let block = min(at, params.length - 1) / BLOCK;
  let mCodes = load_m(at / 2, pairs);
  let vCodes = load_v(at / 2, pairs);
  let old = vec2u(mScales[block], vScales[block]);
  var fresh: array<Moments, 2>;
  for (var i = 0u; i < 2; i++) {
    let mOld = decodePairs(M_BOOK, select(mCodes.xy, mCodes.zw, i == 1), old.x);
    let vOld = decodePairs(V_BOOK, select(vCodes.xy, vCodes.zw, i == 1), old.y);
    fresh[i] = update(at + 4 * i, Moments(mOld, vOld), 0);
  }
  let low = fresh[0];
  let high = fresh[1];
  shareMaxima(lane, Moments(pairLengths(low.m, high.m), pairLengths(low.v, high.v)), Moments());
  let longest = maximaOf(lane / TEAM);
  let scales = vec2u(storedScale(longest.x), storedScale(longest.y));
  var codes = vec2u(encodePairs(M_BOOK, low.m, high.m, at, scales.x), 0);
  if (HAS_V) { codes.y = encodePairs(V_BOOK, low.v, high.v, at, scales.y); }
  chosen[lane] = codes;
  workgroupBarrier();

  // The codes of neighbouring lanes share words, so one lane stores the whole block.
  if (lane % TEAM != 0 || at >= params.length) { return; }
  for (var i = 0u; i < TEAM; i++) {
    store_m(at / 2 + 4 * i, pairs, vec4u(chosen[lane + i].x) >> (8 * QUAD));
    store_v(at / 2 + 4 * i, pairs, vec4u(chosen[lane + i].y) >> (8 * QUAD));
  }
  mScales[block] = scales.x;
  vScales[block] = scales.y;
}
