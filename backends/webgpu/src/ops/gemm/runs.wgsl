// What both shapes of a block-gemm share: runs of 32 codes, which have one scale and one offset.

struct Params {
  m: u32,
  n: u32,
  // In each row.
  runs: u32,
}

var<storage, read_write> c: array<f32>;

struct Run {
  // The codes, as bytes.
  front: vec4u,
  back: vec4u,
  // The scale, the offset, and the sum of the codes times the scale.
  scaling: vec4f,
}

fn nibblesAsBytes(words: vec2u) -> vec4u {
  let halves = lowBits(words.xxyy >> vec4u(0, 16, 0, 16), 16);
  let pairs = (halves | (halves << vec4u(8))) & vec4u(0x00ff00ff);
  let bytes = (pairs | (pairs << vec4u(4))) & vec4u(0x0f0f0f0f);
  return bytes + (bytes & vec4u(0x08080808)) * 30;
}

// The sum of the products of their codes.
fn dotRuns(left: Run, right: Run) -> i32 {
  var sum = 0i;
  for (const i < 4) { sum += dot4(left.front[i], right.front[i]); }
  for (const i < 4) { sum += dot4(left.back[i], right.back[i]); }
  return sum;
}

fn hasOffsets() -> bool {
  return (params.aHasOffsets | params.bHasOffsets) != 0;
}

fn withCodeSum(run: Run) -> Run {
  if (!hasOffsets()) { return run; }
  let sum = dotRuns(run, Run(vec4u(0x01010101), vec4u(0x01010101), vec4f()));
  return Run(run.front, run.back, vec4f(run.scaling.xy, run.scaling.x * f32(sum), 0));
}

fn codeProduct(left: Run, right: Run) -> f32 {
  return left.scaling.x * (right.scaling.x * f32(dotRuns(left, right)));
}

fn offsetProduct(left: Run, right: Run) -> f32 {
  return left.scaling.y * right.scaling.z + (left.scaling.z + 32 * left.scaling.y) * right.scaling.y;
}
