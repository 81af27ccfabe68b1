import { bitsOf, compute, type Expression, lazy, type QuantizedTensor, type Tensor } from '@lowbit/core';

/** Integer codes that stand for `code * scale + offset`. */
export interface Codes extends QuantizedTensor {
  /** The one code that pads a convolution's input. Without it, padding is a real zero. */
  readonly padding?: Tensor;
}

/** Wraps codes that a recipe made itself, for the products. */
export function coded(
  codes: Tensor,
  scales: Tensor,
  offsets?: Tensor,
  per: 'tensor' | 'row' | 'column' = 'tensor',
): Codes {
  const kind = offsets ? 'affine' : 'symmetric';
  return { scheme: { kind, bits: bitsOf(codes.dtype), per }, codes, scales, offsets };
}

/** The values of a matrix of codes, as an expression. */
export function decoded({ scheme, codes, scales, offsets }: Codes): Expression {
  const shape = scheme.per === 'row' ? [scales.length, 1] : [scales.length];
  return offsets
    ? lazy(codes).mulAdd(scales.reshape(shape), offsets.reshape(shape))
    : lazy(codes).mul(scales.reshape(shape));
}

/** Codes `[samples, size]` with a scale for each sample, as a matrix of `rows` shorter rows. */
export function splitRows(matrix: Codes, rows: number): Codes {
  const { scheme, codes, scales, offsets } = matrix;
  const samples = codes.shape[0];
  if (samples === rows) return matrix;
  const reshaped = codes.reshape([rows, codes.length / rows]);
  if (scheme.per === 'tensor') return { ...matrix, codes: reshaped };
  const zeros = codes.device.zeros([rows / samples]);
  const repeated = (values: Tensor) => compute(lazy(values.reshape([samples, 1])).add(zeros));
  return coded(reshaped, repeated(scales), offsets && repeated(offsets), 'row');
}
