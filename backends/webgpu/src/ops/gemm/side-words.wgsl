// A side of a product that is multiplied as it is stored. `fetch_NAME` only starts the loads of a
// quad, and `widen_NAME` makes words of them later, so that nothing waits for memory in between.

var<storage, read> NAME: array<vec4u>;

fn fetch_NAME(quad: u32) -> vec4u {
  return NAME[quad];
}

fn widen_NAME(fetched: vec4u) -> vec4u {
  return fetched;
}
