const elementBits = {
  f32: 32,
  f16: 16,
  bf16: 16,
  i32: 32,
  i16: 16,
  u12: 12,
  u10: 10,
  i8: 8,
  u8: 8,
  i6: 6,
  i4: 4,
  u4: 4,
  i2: 2,
  u2: 2,
  i1: 1,
  u1: 1,
} as const;

/**
 * Element types. Storage is dense, row-major and little-endian. Types that fill no whole bytes are
 * packed with no row padding: element `i` starts at bit `i * bits`, lowest bits first. Signed
 * types are two's complement, so `i1` holds -1 and 0.
 */
export type DType = keyof typeof elementBits;

export const dtypes = Object.keys(elementBits) as DType[];
export const floatTypes = ['f32', 'f16', 'bf16'] as const;
export const signedCodeTypes = ['i8', 'i4', 'i2', 'i1'] as const;

export type FloatType = (typeof floatTypes)[number];
export type SignedCodeType = (typeof signedCodeTypes)[number];

export function bitsOf(dtype: DType): number {
  return elementBits[dtype];
}

export function isFloat(dtype: DType): dtype is FloatType {
  return dtype === 'f32' || dtype === 'f16' || dtype === 'bf16';
}

export function byteLengthOf(dtype: DType, length: number): number {
  return Math.ceil((length * elementBits[dtype]) / 8);
}

/** The smallest and largest value of an integer type. */
export function integerRange(dtype: Exclude<DType, FloatType>): [min: number, max: number] {
  const count = 2 ** elementBits[dtype];
  return dtype.startsWith('u') ? [0, count - 1] : [-count / 2, count / 2 - 1];
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}

export function elementCount(shape: readonly number[]): number {
  return shape.reduce((count, size) => count * size, 1);
}

/** For messages: `f32 [2, 3]`. */
export function describeTensor(tensor: { dtype: DType; shape: readonly number[] }): string {
  return `${tensor.dtype} [${tensor.shape.join(', ')}]`;
}
