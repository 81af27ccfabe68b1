// What all shaders of attention share: the sizes, the masks, and the weights of a softmax.

struct Params {
  queries: u32,
  keys: u32,
  keyCapacity: u32,
  // The lines that each head has in k and in v.
  keyPitch: u32,
  valuePitch: u32,
  dimQuads: u32,
  valueDim: u32,
  // Wide heads are cut into slices of columns, each of which has its own workgroups.
  slices: u32,
  heads: u32,
  headsPerKv: u32,
  causal: u32,
  padded: u32,
  queryGroup: u32,
  keyGroup: u32,
  scaledValues: u32,
  keepsLogSumExp: u32,
  scale: f32,
}

var<storage, read> keyLengths: array<i32>;

const F32 = 0u;
const I8_F16 = 1u;
const I8 = 2u;

const KEY_TILE = 64u;
const LOWEST = -0x1.fffffep127f;
// Added to a small number, it leaves the nearest integer in the low bits.
const ROUNDER = 0x1.8p23f;

// The keys before the padding, which is never read. `head` counts across the batch.
fn lengthOf(head: u32) -> u32 {
  if (params.padded == 0) { return params.keys; }
  return min(params.keys, u32(max(keyLengths[head / params.heads], 0)));
}

// How many keys each query sees.
fn visibleKeys(length: u32, query: vec4u) -> vec4u {
  if (params.causal == 0) { return vec4u(length); }
  let reach = min(query + 1, vec4u(params.queries)) + params.keys;
  return min(max(reach, vec4u(params.queries)) - params.queries, vec4u(length));
}

fn queryScaleAt(head: u32, query: vec4u) -> vec4u {
  let groups = ceilDiv(params.queries, params.queryGroup);
  return head * groups + min(query, vec4u(params.queries - 1)) / params.queryGroup;
}

fn keyScaleAt(kvHead: u32, length: u32, key: vec4u) -> vec4u {
  let groups = ceilDiv(params.keyCapacity, params.keyGroup);
  return kvHead * groups + min(key, vec4u(length - 1)) / params.keyGroup;
}

// exp(score - peak), and 0 for a masked score or where that would be subnormal.
fn weightOf(score: vec4f, peak: vec4f) -> vec4f {
  return select(vec4f(), exp(score - peak), (score > vec4f(LOWEST)) & (score >= peak - 87));
}

// As it multiplies the values: the bits of an f32, or for I8 an integer.
fn roundedWeight(weight: vec4f) -> vec4u {
  if (PRECISION == I8) { return lowBits(asBits(127 * weight + ROUNDER), 8); }
  if (PRECISION == I8_F16) { return roundOff(asBits(weight), 13) << vec4u(13); }
  return asBits(weight);
}
