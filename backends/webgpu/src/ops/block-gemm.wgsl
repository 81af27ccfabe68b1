// A lane makes one element of the result, a run of 32 codes at a time.

struct Params {
  batch: u32,
  m: u32,
  n: u32,
  k: u32,
  aBlock: u32,
  bBlock: u32,
  aHasOffsets: u32,
  bHasOffsets: u32,
}

var<storage, read> a: Elements<A_BITS>;
var<storage, read> b: Elements<B_BITS>;
var<storage, read> aScales: array<f32>;
var<storage, read> bScales: array<f32>;
var<storage, read> aOffsets: array<f32>;
var<storage, read> bOffsets: array<f32>;
var<storage, read_write> c: array<f32>;

const RUN = 32u;
const ONES = 0x01010101u;

fn asBytes(fields: vec4u, bits: u32) -> u32 {
  return joinFields(bitcast<vec4u>(signExtend(fields, bits)), 8);
}

fn runProduct(aAt: u32, bAt: u32) -> f32 {
  // The sums of the products, of a's codes and of b's codes.
  var sums = vec3i();
  for (var i = 0u; i < RUN; i += 4) {
    let left = asBytes(load_a(aAt + i, aAt + RUN), A_BITS);
    let right = asBytes(load_b(bAt + i, bAt + RUN), B_BITS);
    sums += vec3i(dot4(left, right), dot4(left, ONES), dot4(right, ONES));
  }
  let exact = vec3f(sums);
  let aGroup = aAt / params.aBlock;
  let bGroup = bAt / params.bBlock;
  var bOffset = 0.0;
  if (params.bHasOffsets != 0) { bOffset = bOffsets[bGroup]; }
  var total = aScales[aGroup] * (bScales[bGroup] * exact.x + bOffset * exact.y);
  if (params.aHasOffsets != 0) {
    total += aOffsets[aGroup] * (bScales[bGroup] * exact.z + bOffset * f32(RUN));
  }
  return total;
}

fn main(group: u32, lane: u32) {
  let at = group * LANES + lane;
  if (at >= params.batch * params.m * params.n) { return; }
  let row = at / params.n;
  let column = row / params.m * params.n + at % params.n;
  var total = 0.0;
  for (var depth = 0u; depth < params.k; depth += RUN) {
    total += runProduct(row * params.k + depth, column * params.k + depth);
  }
  c[at] = total;
}
