// Linear codes. A workgroup has one group, and a lane keeps 16 elements in registers: the fewest that
// fill whole words at every width.

struct Params {
  length: u32,
  stochastic: u32,
}

const QUADS = 4u;

// The bits of a lane's floats.
alias Held = array<vec4u, QUADS>;

var<workgroup> groupMaxima: array<atomic<u32>, 3>;

fn firstOf(group: u32, lane: u32) -> u32 {
  return 4 * QUADS * (group * LANES + lane);
}

fn topCode(bits: u32) -> f32 {
  return f32((1u << (bits - 1)) - 1);
}

// The difference is of integers: NVIDIA's compiler spreads a division over one of floats, and loses 0.
fn decodeLinear(stored: vec4u, bits: u32, scale: u32) -> vec4u {
  return timesScale(vec4f(vec4i(stored) - i32(topCode(bits))) / topCode(bits), vec4u(scale));
}

fn encodeLinear(values: vec4u, scale: u32, key: vec2u, at: u32) -> vec4u {
  let top = topCode(CODE_BITS);
  let z = clamp(scaledBy(asFloats(values), vec4u(scale)) * top, vec4f(-top), vec4f(top));
  if (params.stochastic == 0) { return vec4u(round(z) + top); }
  return vec4u(floor(z) + top) + vec4u(uniformUnder(key, at + QUAD) < z - floor(z));
}

// Offers a lane's values to one of the group's scales, which is known after `awaitScales`.
fn offer(slot: u32, values: Held, first: u32) {
  var largest = vec4u();
  for (var i = 0u; i < QUADS; i++) {
    largest = max(largest, zeroPast(magnitudes(values[i]), first + 4 * i, params.length));
  }
  atomicMax(&groupMaxima[slot], largestOf(largest));
}

// Afterwards every lane has read the old scales, so they may be overwritten.
fn awaitScales() {
  workgroupBarrier();
  storageBarrier();
}

fn scaleOf(slot: u32) -> u32 {
  return storedScale(atomicLoad(&groupMaxima[slot]));
}
