// Part of every shader. Kernel files are WGSL, less the boilerplate that shader.ts fills in:
//
// - Storage variables have no @group or @binding. They are bound by name.
// - `struct Params` may appear in each file. All are joined into the uniform `params`.
// - `Elements<bits>` is a tensor of packed elements. It comes with `load_NAME(at, end)` and
//   `store_NAME(at, end, values)`, which move the bits of the four elements from `at` on; those from
//   `end` on read as zero, and are not written. `ALIGNED` promises that both are multiples of four.
//   `element_NAME(index)` and `gather_NAME(indices)` read anywhere. `Unaligned<bits>` is the same
//   without that promise.
// - `for (const i < COUNT) { ... }` is written out COUNT times, so that arrays which `i` indexes stay in
//   registers. COUNT is a number, or one of the program's constants.
// - A kernel is a `fn (group: u32, lane: u32)`. `group` keeps counting when a dispatch is split.
//
// In a loop, give a `var` that must start as zero an initializer: Dawn on SwiftShader clears it only once.
//
// WGSL may assume that no float is NaN or infinite. So floats are loaded and stored as bits, their
// exponents are tested as integers, and a result that depends on such a value is given NAN's bits.
// Only plain sums and products of loaded values are trusted to carry one along by themselves.

struct Params {
  firstGroup: u32,
}

@group(0) @binding(0) var<uniform> params: Params;

@compute @workgroup_size(LANES)
fn dispatched(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
  ENTRY(params.firstGroup + id.x, lane);
}

const QUAD = vec4u(0, 1, 2, 3);
const SIGN = 0x80000000u;
const INFINITY = 0x7f800000u;
const NAN = 0x7fc00000u;
const SMALLEST_NORMAL = 0x00800000u;

fn ceilDiv(count: u32, size: u32) -> u32 {
  return (count + size - 1) / size;
}

fn asFloats(bits: vec4u) -> vec4f {
  return bitcast<vec4f>(bits);
}

fn asBits(values: vec4f) -> vec4u {
  return bitcast<vec4u>(values);
}

// The bits of absolute values. They order as the values do, with NaN above infinity.
fn magnitudes(bits: vec4u) -> vec4u {
  return bits & vec4u(~SIGN);
}

fn nonFinite(bits: vec4u) -> vec4<bool> {
  return magnitudes(bits) >= vec4u(INFINITY);
}

fn isNan(bits: vec4u) -> vec4<bool> {
  return magnitudes(bits) > vec4u(INFINITY);
}

fn bitsOrNan(values: vec4f, poisoned: vec4<bool>) -> vec4u {
  return select(asBits(values), vec4u(NAN), poisoned);
}

fn largestOf(values: vec4u) -> u32 {
  return max(max(values.x, values.y), max(values.z, values.w));
}

fn sumOf(values: vec4f) -> f32 {
  return (values.x + values.y) + (values.z + values.w);
}

// Integers that order as the floats do, with -0 below 0.
fn ordered(bits: vec4u) -> vec4u {
  return select(bits | vec4u(SIGN), ~bits, bits >= vec4u(SIGN));
}

fn fromOrdered(keys: vec4u) -> vec4u {
  return select(~keys, keys & vec4u(~SIGN), keys >= vec4u(SIGN));
}

// Keeps the four elements from `at` on that lie before `end`.
fn zeroPast(values: vec4u, at: u32, end: u32) -> vec4u {
  return select(vec4u(), values, at + QUAD < vec4u(end));
}

fn signExtend(fields: vec4u, bits: u32) -> vec4i {
  return bitcast<vec4i>(fields << vec4u(32 - bits)) >> vec4u(32 - bits);
}

fn lowBits(values: vec4u, bits: u32) -> vec4u {
  return values & vec4u(0xffffffffu >> (32 - bits));
}

// Four fields of up to 8 bits side by side, the first lowest.
fn joinFields(values: vec4u, bits: u32) -> u32 {
  let placed = lowBits(values, bits) << ((QUAD * bits) % 32);
  return placed.x | placed.y | placed.z | placed.w;
}

// Scales below the smallest normal number are stored as zero.
fn storedScale(bits: u32) -> u32 {
  return select(bits, 0, bits < SMALLEST_NORMAL);
}

// A decoded value.
fn timesScale(unit: vec4f, scale: vec4u) -> vec4u {
  return bitsOrNan(unit * asFloats(scale), nonFinite(scale));
}

// x / scale, and 0 where the scale is 0 or not finite.
fn scaledBy(x: vec4f, scaleBits: vec4u) -> vec4f {
  let usable = (scaleBits != vec4u()) & !nonFinite(scaleBits);
  let scale = select(vec4f(1), asFloats(scaleBits), usable);
  // A GPU divides by a reciprocal, which would be flushed to zero for the largest scales.
  let shrink = select(vec4f(1), vec4f(0.125), scale > vec4f(0x1p125f));
  return select(vec4f(), (x * shrink) / (scale * shrink), usable);
}
