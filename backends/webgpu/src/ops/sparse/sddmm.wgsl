// A lane takes one head of one edge, so the degrees of the rows do not matter.

struct Params {
  adds: u32,
}

var<storage, read> a: Elements<FEATURE_BITS>;
var<storage, read> b: Elements<FEATURE_BITS>;
var<storage, read> aScale: array<f32>;
var<storage, read> bScale: array<f32>;
var<storage, read_write> y: array<f32>;

fn widened(features: vec4u) -> vec4u {
  return bitcast<vec4u>(signExtend(features, FEATURE_BITS));
}

fn valueOf(feature: u32) -> f32 {
  return select(f32(signExtend(vec4u(feature), FEATURE_BITS).x), bitcast<f32>(feature), FEATURE_BITS == 32);
}

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  let edge = index / params.heads;
  if (edge >= params.edges) { return; }
  let head = index % params.heads;
  let left = (rowOf(edge) * params.heads + head) * params.cols;
  let right = (sourceOf(edge) * params.heads + head) * params.cols;
  let scales = select(vec2f(aScale[0], bScale[0]), vec2f(1), FEATURE_BITS == 32);
  if (params.adds != 0) {
    y[index] = scales.x * valueOf(element_a(left)) + scales.y * valueOf(element_b(right));
    return;
  }
  var sums: Sums;
  for (var col = 0u; col < params.cols; col += 4) {
    sums = addProducts(sums, load_a(left + col, left + params.cols), widened(load_b(right + col, right + params.cols)));
  }
  y[index] = select(f32(dot(sums.integers, vec4i(1))), sumOf(sums.floats), FEATURE_BITS == 32) * scales.x * scales.y;
}
