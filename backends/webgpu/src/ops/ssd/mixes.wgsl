// The products of c[i] and b[j] within a chunk, for j <= i. A lane takes a block of 4 x 4.

var<storage, read> b: array<vec4u>;
var<storage, read> c: array<vec4u>;
var<storage, read_write> mixes: array<vec4f>;

fn main(groupId: u32, lane: u32) {
  let index = groupId * LANES + lane;
  let quads = ceilDiv(params.chunk, 4);
  let j = index % quads;
  let i = index / quads % quads;
  let group = index / quads / quads % params.groups;
  let line = index / quads / quads / params.groups;
  let chunk = chunkOf(line);
  if (j > i || 4 * i >= chunk.length) { return; }
  var sums: Block;
  for (var quad = 0u; quad < params.stateQuads; quad++) {
    let earlier = projectionRows(chunk, 4 * j, group) + quad;
    let later = projectionRows(chunk, 4 * i, group) + quad;
    let left = Block(b[earlier.x], b[earlier.y], b[earlier.z], b[earlier.w]);
    let right = Block(c[later.x], c[later.y], c[later.z], c[later.w]);
    sums = addOuters(KIND, sums, transposed(left), transposed(right));
  }
  for (var k = 0u; k < 4 && 4 * j + k < chunk.length; k++) {
    var products = sumsAsFloats(sums[k]);
    if (KIND == BYTE) {
      let scale = groupScale(MIX_SCALE, group);
      products = vec4f(toCodes(products * groupScale(C_SCALE, group) * groupScale(B_SCALE, group) / scale)) * scale;
    }
    mixes[firstMix(line, group, i) + 4 * j + k] = products;
  }
}
