// Conversions between numbers and the bit patterns of 16-bit floats. They round the f32 value to
// nearest, ties to even, keep subnormals and overflow to infinity.

const asFloat = new Float32Array(1);
const asWord = new Uint32Array(asFloat.buffer);

export function roundTiesToEven(value: number): number {
  const rounded = Math.round(value);
  return rounded - value === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

export function toBf16(value: number): number {
  if (Number.isNaN(value)) return 0x7fc0;
  asFloat[0] = value;
  const word = asWord[0];
  return (word + 0x7fff + ((word >>> 16) & 1)) >>> 16;
}

export function fromBf16(bits: number): number {
  asWord[0] = bits << 16;
  return asFloat[0];
}

/** The distance between neighbouring f16 values, by exponent field. */
const f16Spacing = Float64Array.from({ length: 31 }, (_, field) => 2 ** (Math.max(field, 1) - 25));

export function toF16(value: number): number {
  if (Number.isNaN(value)) return 0x7e00;
  asFloat[0] = value;
  const sign = (asWord[0] >>> 16) & 0x8000;
  const field = Math.max(((asWord[0] >>> 23) & 0xff) - 112, 1);
  if (field > 30) return sign | 0x7c00;
  // The hidden bit, and a carry out of the fraction, both add into the exponent field.
  return sign | (((field - 1) << 10) + roundTiesToEven(Math.abs(asFloat[0]) / f16Spacing[field]));
}

export function fromF16(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const field = (bits >>> 10) & 31;
  const fraction = bits & 0x3ff;
  if (field === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (field === 0 ? fraction : fraction + 1024) * f16Spacing[field];
}
