// The inner loop of a product by subgroup matrices, without its loads. A matrix multiplies every row
// by every column, so it cannot be given unrelated pairs. Both cycle through -1, 0 and 1 instead, and
// each of a subgroup's outputs takes the sum of its own pair.

struct Params {
  rounds: u32,
  // Always 0. The compiler cannot know that, so it cannot merge the chains.
  zero: u32,
}

var<storage, read> a: array<f32>;
var<storage, read> b: array<f32>;
var<storage, read_write> sums: array<f32>;

// Workgroup memory has matrices of 16 rows of 4 quads: the operand, and each subgroup's sums.
const MATRIX_QUADS = 64u;

fn main(group: u32, lane: u32) {
  for (var quad = lane; quad < MATRIX_QUADS; quad += LANES) {
    putQuad(quad, vec4u(joinFields(vec4u(quad / 4 % 3 - 1), 8)));
  }
  workgroupBarrier();
  let right = loadRight(0, 0, 4);
  var lefts: array<Left, CHAINS>;
  for (const i < CHAINS) { lefts[i] = loadLeft(i * params.zero, 0, 4); }
  var chains: array<Sums, CHAINS>;
  for (var round = 0u; round < params.rounds; round++) {
    for (const i < CHAINS) { chains[i] = subgroupMatrixMultiplyAccumulate(lefts[i], right, chains[i]); }
  }
  let subgroup = lane / SUBGROUP_LANES;
  let staged = (1 + subgroup * CHAINS) * MATRIX_QUADS;
  for (const i < CHAINS) { storeSums(staged + i * MATRIX_QUADS, 4, chains[i]); }
  workgroupBarrier();
  for (var output = lane % SUBGROUP_LANES; output < OUTPUTS; output += SUBGROUP_LANES) {
    let index = (group * (LANES / SUBGROUP_LANES) + subgroup) * OUTPUTS + output;
    var total = 0i;
    for (const i < CHAINS) {
      total += bitcast<i32>(getQuad(staged + i * MATRIX_QUADS + 4 * u32(a[index] + 1))[u32(b[index] + 1)]);
    }
    // The work of OUTPUTS sums was shared out among all the elements of a matrix.
    sums[index] = f32(total / i32(OUTPUTS) * i32(FRAGMENT_ROWS * FRAGMENT_COLS));
  }
}
