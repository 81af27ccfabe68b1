// Core's counter-based generator, bit for bit.

struct Params {
  key0: u32,
  key1: u32,
}

fn randomUniform(index: vec4u) -> vec4f {
  var x = index * 0x9e3779b9u + params.key0;
  x = ((x ^ (x >> vec4u(16))) * 0x21f0aaadu) ^ vec4u(params.key1);
  x = (x ^ (x >> vec4u(15))) * 0x735a2d97u;
  return vec4f((x ^ (x >> vec4u(15))) >> vec4u(8)) * 0x1p-24f;
}
