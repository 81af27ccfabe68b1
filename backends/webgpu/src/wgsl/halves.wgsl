// 16-bit floats to and from the bits of f32. The built-in conversions leave rounding, subnormals and
// overflow to the device, so these work on integers.

// Drops the low bits, rounding to nearest even.
fn roundOff(bits: vec4u, dropped: u32) -> vec4u {
  let shift = vec4u(dropped);
  return (bits + ((1u << (dropped - 1)) - 1) + ((bits >> shift) & vec4u(1))) >> shift;
}

fn fromBf16(halves: vec4u) -> vec4u {
  return halves << vec4u(16);
}

fn toBf16(bits: vec4u) -> vec4u {
  return select(roundOff(bits, 16), vec4u(NAN >> 16), magnitudes(bits) > vec4u(INFINITY));
}

const F16_REBIAS = 112u << 23;
const F16_INFINITY = 0x7c00u;

fn fromF16(halves: vec4u) -> vec4u {
  let size = halves & vec4u(0x7fff);
  let rebias = select(vec4u(F16_REBIAS), vec4u(2 * F16_REBIAS), size >= vec4u(F16_INFINITY));
  let subnormal = asBits(vec4f(size) * 0x1p-24f);
  let widened = select((size << vec4u(13)) + rebias, subnormal, size < vec4u(0x400));
  return widened | ((halves ^ size) << vec4u(16));
}

fn toF16(bits: vec4u) -> vec4u {
  const smallestNormal = vec4u(F16_REBIAS + SMALLEST_NORMAL);
  let size = magnitudes(bits);
  let normal = min(roundOff(size - F16_REBIAS, 13), vec4u(F16_INFINITY));
  let subnormal = vec4u(round(asFloats(min(size, smallestNormal)) * 0x1p24f));
  let narrowed = select(normal, subnormal, size < smallestNormal);
  return select(narrowed | ((bits ^ size) >> vec4u(16)), vec4u(0x7e00), size > vec4u(INFINITY));
}

// With `high` = toBf16(bits), the rest in 127ths of half its spacing. The rest is counted in units
// in the last place, which is exact.
fn splitCorrection(bits: vec4u, high: vec4u) -> vec4u {
  let size = magnitudes(bits);
  let rounded = magnitudes(fromBf16(high));
  let rest = bitcast<vec4i>(size - rounded);
  let nextBinade = (rounded >> vec4u(23)) > max(size >> vec4u(23), vec4u(1));
  let shift = select(vec4u(15), vec4u(16), nextBinade);
  let steps = (127 * abs(rest) + (vec4i(1) << (shift - 1))) >> shift;
  let correction = select(steps, -steps, (rest < vec4i()) != (bits >= vec4u(SIGN)));
  return select(bitcast<vec4u>(correction), vec4u(), nonFinite(rounded));
}

fn mergeSplit(high: vec4u, correction: vec4u) -> vec4u {
  let bits = fromBf16(high);
  let halfSpacing = asFloats(bits & vec4u(INFINITY)) * 0x1p-8f;
  let merged = asFloats(bits) + vec4f(signExtend(correction, 8)) / 127 * halfSpacing;
  return select(asBits(merged), bits, nonFinite(bits));
}
