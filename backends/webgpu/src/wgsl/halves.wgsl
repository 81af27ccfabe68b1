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

fn fromHalves(halves: vec4u, isF16: bool) -> vec4u {
  if (isF16) { return fromF16(halves); }
  return fromBf16(halves);
}

fn toHalves(bits: vec4u, isF16: bool) -> vec4u {
  if (isF16) { return toF16(bits); }
  return toBf16(bits);
}
