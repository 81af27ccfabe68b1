struct Params {
  slope: f32,
}

// m / divisor. With safeguards, its magnitude is at most 1 / slope.
fn bounded(m: vec4f, divisor: vec4f) -> vec4f {
  if (!SAFEGUARDS) { return m / divisor; }
  return m / max(divisor, gated(SLOPE, params.slope) * abs(m));
}
