// Which scale an element has, in [batch, params.rows, params.cols].

struct Params {
  length: u32,
  // The length of the runs that share a scale, or 0 if each column has one.
  run: u32,
}

const SYMMETRIC = 0u;
const AFFINE = 1u;
const TABLE = 2u;

fn groupAt(index: u32) -> u32 {
  let row = index / params.cols;
  let col = index - row * params.cols;
  if (params.run == 0) { return row / params.rows * params.cols + col; }
  return row * ceilDiv(params.cols, params.run) + col / params.run;
}

// The groups of the four elements from `at` on.
fn groupsAt(at: u32) -> vec4u {
  let index = min(at + QUAD, vec4u(params.length - 1));
  if (ALIGNED) { return groupAt(at) + QUAD * u32(params.run == 0); }
  return vec4u(groupAt(index.x), groupAt(index.y), groupAt(index.z), groupAt(index.w));
}
