// The operations of a program, on the bits of four elements. Whatever WGSL leaves open for NaN and
// infinity is decided on the bits.

struct Params {
  key2: u32,
  key3: u32,
}

const ONE = 0x3f800000u;

fn truth(test: vec4<bool>) -> vec4u {
  return select(vec4u(), vec4u(ONE), test);
}

fn isZero(a: vec4u) -> vec4<bool> {
  return magnitudes(a) == vec4u();
}

fn eitherIsNan(a: vec4u, b: vec4u) -> vec4<bool> {
  return isNan(a) | isNan(b);
}

// Keeps NaN and infinities as they are.
fn whereFinite(a: vec4u, result: vec4f) -> vec4u {
  return select(asBits(result), a, nonFinite(a));
}

fn op_add(a: vec4u, b: vec4u) -> vec4u { return asBits(asFloats(a) + asFloats(b)); }

fn op_sub(a: vec4u, b: vec4u) -> vec4u { return asBits(asFloats(a) - asFloats(b)); }

fn op_mul(a: vec4u, b: vec4u) -> vec4u { return asBits(asFloats(a) * asFloats(b)); }

fn op_mulAdd(a: vec4u, b: vec4u, c: vec4u) -> vec4u {
  return asBits(fma(asFloats(a), asFloats(b), asFloats(c)));
}

fn op_div(a: vec4u, b: vec4u) -> vec4u {
  // A GPU divides by a reciprocal, which would be flushed to zero for the largest divisors.
  let shrink = select(vec4f(1), vec4f(0.125), magnitudes(b) > asBits(vec4f(0x1p125f)));
  return asBits((asFloats(a) * shrink) / (asFloats(b) * shrink));
}

fn op_min(a: vec4u, b: vec4u) -> vec4u {
  return select(select(a, b, ordered(b) < ordered(a)), vec4u(NAN), eitherIsNan(a, b));
}

fn op_max(a: vec4u, b: vec4u) -> vec4u {
  return select(select(a, b, ordered(b) > ordered(a)), vec4u(NAN), eitherIsNan(a, b));
}

fn op_clamp(a: vec4u, low: vec4u, high: vec4u) -> vec4u { return op_min(op_max(a, low), high); }

fn op_abs(a: vec4u) -> vec4u { return magnitudes(a); }

fn op_sign(a: vec4u) -> vec4u {
  return select((a & vec4u(SIGN)) | vec4u(ONE), a, isZero(a) | isNan(a));
}

fn op_sqrt(a: vec4u) -> vec4u {
  return select(select(whereFinite(a, sqrt(asFloats(a))), a, isZero(a)), vec4u(NAN), a > vec4u(SIGN));
}

// The error of the built-in grows with its argument, so whole powers of two are taken out first.
fn op_exp(a: vec4u) -> vec4u {
  let x = asFloats(min(magnitudes(a), asBits(vec4f(100))) | (a & vec4u(SIGN)));
  let power = round(x * 1.442695);
  let rest = fma(power, vec4f(2.1219444e-4), fma(power, vec4f(-0.693359375), x));
  let bits = bitcast<vec4i>(exp(rest));
  let exponent = (bits >> vec4u(23)) + vec4i(power);
  let scaled = bitcast<vec4u>(bits + (vec4i(power) << vec4u(23)));
  let bounded = select(select(scaled, vec4u(), exponent < vec4i(1)), vec4u(INFINITY), exponent > vec4i(254));
  return select(bounded, a, isNan(a));
}

fn op_log(a: vec4u) -> vec4u {
  let ofPositive = select(whereFinite(a, log(asFloats(a))), vec4u(NAN), a > vec4u(SIGN));
  return select(ofPositive, vec4u(SIGN | INFINITY), magnitudes(a) < vec4u(SMALLEST_NORMAL));
}

// The built-in overflows on some GPUs, and loses the digits of small arguments on others.
fn op_tanh(a: vec4u) -> vec4u {
  let x = asFloats(min(magnitudes(a), asBits(vec4f(10))));
  let small = x * (1 + x * x * (x * x * (2.0 / 15) - 1.0 / 3));
  let size = select(1 - 2 / (exp(2 * x) + 1), small, x < vec4f(0.1));
  return select(asBits(size) | (a & vec4u(SIGN)), a, isNan(a));
}

fn op_floor(a: vec4u) -> vec4u { return whereFinite(a, floor(asFloats(a))); }

fn op_round(a: vec4u) -> vec4u { return whereFinite(a, round(asFloats(a))); }

fn op_less(a: vec4u, b: vec4u) -> vec4u {
  return truth((ordered(a) < ordered(b)) & !isZero(a | b) & !eitherIsNan(a, b));
}

fn op_lessEqual(a: vec4u, b: vec4u) -> vec4u {
  return truth(((ordered(a) <= ordered(b)) | isZero(a | b)) & !eitherIsNan(a, b));
}

fn op_equal(a: vec4u, b: vec4u) -> vec4u { return truth(((a == b) | isZero(a | b)) & !isNan(a)); }

fn op_select(test: vec4u, a: vec4u, b: vec4u) -> vec4u { return select(a, b, isZero(test)); }

fn op_uniform0(at: u32) -> vec4u { return asBits(randomUniform(at + QUAD)); }

fn op_uniform1(at: u32) -> vec4u {
  return asBits(uniformUnder(vec2u(params.key2, params.key3), at + QUAD));
}
