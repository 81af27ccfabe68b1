struct Params {
  sources: u32,
  cols: u32,
}

var<storage, read> columns: array<u32>;

fn sourceOf(edge: u32) -> u32 {
  return min(columns[edge], params.sources - 1);
}

// Four running sums of products: f32, or for codes exact i32.
struct Sums {
  floats: vec4f,
  integers: vec4i,
}

// `b` is f32 bits, or integers that are already widened.
fn addProducts(sums: Sums, features: vec4u, b: vec4u) -> Sums {
  if (FEATURE_BITS == 32) { return Sums(fma(asFloats(features), asFloats(b), sums.floats), vec4i()); }
  return Sums(vec4f(), sums.integers + signExtend(features, FEATURE_BITS) * bitcast<vec4i>(b));
}
