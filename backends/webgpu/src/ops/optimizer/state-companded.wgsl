var<storage, read_write> m: Elements<8>;
var<storage, read_write> v: Elements<8>;
// Two f16 scales to a word, or one f32.
var<storage, read_write> mScales: array<u32>;
var<storage, read_write> vScales: array<u32>;

// Gives m and the root of v.
fn updateQuad(at: u32, scales: vec4u) -> Moments {
  let signedCode = vec4f(signExtend(load_m(at, params.length), 8));
  let root = vec4f(load_v(at, params.length)) / 255 * asFloats(scales).y;
  let old = Moments(
    timesScale(signedCode / (254 - abs(signedCode)), scales.xxxx),
    bitsOrNan(root * root, nonFinite(scales.yyyy)),
  );
  let fresh = update(at, old, scales.x);
  return Moments(fresh.m, bitsOrNan(sqrt(asFloats(fresh.v)), nonFinite(fresh.v)));
}

fn scalesOf(team: u32) -> vec2u {
  return max(maximaOf(team), vec2u(bitcast<u32>(1e-12f)));
}

fn encodeQuad(at: u32, fresh: Moments, scales: vec2u) {
  let x = scaledBy(asFloats(fresh.m), scales.xxxx);
  let root = scaledBy(asFloats(fresh.v), scales.yyyy);
  store_m(at, params.length, bitcast<vec4u>(vec4i(floor(254 * x / (1 + abs(x)) + 0.5))));
  let floored = vec4(params.varianceFloor != 0) & (fresh.v >= asBits(vec4f(0x1p-63f)));
  store_v(at, params.length, max(vec4u(255 * root + 0.5), vec4u(floored)));
}

fn main(group: u32, lane: u32) {
  if (isShut()) { return; }
  let at = 8 * (group * LANES + lane);
  let block = min(at, params.length - 1) / BLOCK;
  let word = select(block, block / 2, HALF_SCALES);
  var oldScales = vec2u(mScales[word], vScales[word]).xyxy;
  if (HALF_SCALES) { oldScales = fromF16(lowBits(oldScales >> vec4u(block % 2 * 16), 16)); }
  var fresh: array<Moments, 2>;
  for (var i = 0u; i < 2; i++) { fresh[i] = updateQuad(at + 4 * i, oldScales); }
  shareMaxima(lane, fresh[0], fresh[1]);
  let scales = scalesOf(lane / TEAM);
  for (var i = 0u; i < 2; i++) { encodeQuad(at + 4 * i, fresh[i], scales); }
  if (lane % TEAM != 0 || at >= params.length) { return; }
  if (!HALF_SCALES) {
    mScales[word] = scales.x;
    vScales[word] = scales.y;
  } else if (block % 2 == 0) {
    let both = vec4u(scales, scalesOf(lane / TEAM + 1));
    let stored = toF16(select(min(both, asBits(vec4f(65504))), both, nonFinite(both)));
    mScales[word] = stored.x | (stored.z << 16);
    vScales[word] = stored.y | (stored.w << 16);
  }
}
