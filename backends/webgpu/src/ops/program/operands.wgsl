// How the generated part of a program finds and converts its elements.

struct Params {
  shape: vec4u,
}

// The bits of four elements of each output.
alias Outputs = array<vec4u, OUTPUTS>;

// For each axis, the coordinates of the four elements from `at` on.
fn coordinatesOf(at: u32, end: u32) -> array<vec4u, 4> {
  // Aligned quads lie within one row.
  let index = select(min(at + QUAD, vec4u(end - 1)), vec4u(at), ALIGNED);
  let row = index / params.shape.w;
  let plane = row / params.shape.z;
  let first = plane / params.shape.y;
  return array(first, plane - first * params.shape.y, row - plane * params.shape.z, index - row * params.shape.w);
}

fn indicesAt(place: array<vec4u, 4>, strides: vec4u) -> vec4u {
  return place[0] * strides.x + place[1] * strides.y + place[2] * strides.z + place[3] * strides.w;
}

fn fromSigned(fields: vec4u, bits: u32) -> vec4u {
  return asBits(vec4f(signExtend(fields, bits)));
}

fn fromUnsigned(fields: vec4u) -> vec4u {
  return asBits(vec4f(fields));
}

fn toInteger(bits: vec4u, low: i32, high: i32) -> vec4u {
  let huge = magnitudes(bits) >= asBits(vec4f(0x1p31f));
  let whole = vec4i(round(asFloats(select(bits, vec4u(), huge))));
  let bound = select(vec4i(high), vec4i(low), bits >= vec4u(SIGN));
  return bitcast<vec4u>(select(clamp(whole, vec4i(low), vec4i(high)), bound, huge));
}
