// The inner loop of a large tile, without its loads.

struct Params {
  rounds: u32,
  // Always 0. The compiler cannot know that, so it can neither merge nor hoist the products.
  zero: u32,
}

var<storage, read> a: array<f32>;
var<storage, read> b: array<f32>;
var<storage, read_write> sums: array<f32>;

fn wordOf(value: f32) -> u32 {
  if (KIND == FLOAT) { return bitcast<u32>(value); }
  return joinFields(vec4u(bitcast<u32>(i32(value))), 8);
}

fn totalOf(block: Block) -> f32 {
  let total = addSums(KIND, addSums(KIND, block[0], block[1]), addSums(KIND, block[2], block[3]));
  return dot(select(vec4f(bitcast<vec4i>(total)), asFloats(total), KIND == FLOAT), vec4f(1));
}

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  var top = wordOf(a[index]) + QUAD * params.zero;
  var bottom = top + 4 * params.zero;
  let left = wordOf(b[index]) + QUAD * params.zero;
  let right = left + 4 * params.zero;
  var blocks: array<Block, 4>;
  for (var i = 0u; i < params.rounds; i++) {
    blocks[0] = addOuter(KIND, blocks[0], top, left);
    blocks[1] = addOuter(KIND, blocks[1], top, right);
    blocks[2] = addOuter(KIND, blocks[2], bottom, left);
    blocks[3] = addOuter(KIND, blocks[3], bottom, right);
    if (KIND != FLOAT) {
      top += params.zero;
      bottom += params.zero;
    }
  }
  sums[index] = totalOf(blocks[0]) + totalOf(blocks[1]) + totalOf(blocks[2]) + totalOf(blocks[3]);
}
