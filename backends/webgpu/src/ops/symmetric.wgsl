// Rounding to codes, and the symmetric format.

struct Params {
  bits: u32,
  codeBits: u32,
  stochastic: u32,
}

fn halfRange() -> f32 {
  return f32(1u << (params.bits - 1));
}

// The bits of the scale of a group, from those of its largest magnitude.
fn symmetricScale(largest: u32) -> u32 {
  return select(storedScale(bitcast<u32>(bitcast<f32>(largest) / (halfRange() - 1))), NAN, largest >= INFINITY);
}

// Of the four elements from `at` on.
fn wholeSteps(at: u32, scaled: vec4f) -> vec4f {
  if (params.stochastic == 0) { return round(scaled); }
  return floor(scaled + randomUniform(at + QUAD));
}

// Side by side.
fn joinCodes(codes: vec4f) -> u32 {
  return joinFields(bitcast<vec4u>(vec4i(codes)), params.codeBits);
}

fn symmetricCodes(at: u32, scaled: vec4f) -> u32 {
  let top = vec4f(halfRange() - 1);
  return joinCodes(clamp(wholeSteps(at, scaled), -top, top));
}
