// A side of bf16 values, read as f32.

var<storage, read> NAME: array<vec2u>;

fn fetch_NAME(quad: u32) -> vec4u {
  return vec4u(NAME[quad], 0, 0);
}

fn widen_NAME(fetched: vec4u) -> vec4u {
  return (fetched.xxyy << vec4u(16, 0, 16, 0)) & vec4u(0xffff0000);
}
