// Core's counter-based generator, bit for bit.

struct Params {
  key0: u32,
  key1: u32,
}

fn uniformUnder(key: vec2u, index: vec4u) -> vec4f {
  var x = index * 0x9e3779b9u + key.x;
  x = ((x ^ (x >> vec4u(16))) * 0x21f0aaadu) ^ vec4u(key.y);
  x = (x ^ (x >> vec4u(15))) * 0x735a2d97u;
  return vec4f((x ^ (x >> vec4u(15))) >> vec4u(8)) * 0x1p-24f;
}

fn randomUniform(index: vec4u) -> vec4f {
  return uniformUnder(vec2u(params.key0, params.key1), index);
}
