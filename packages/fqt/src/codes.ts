// What recipes build their quantizers from.
import {
  assign,
  bitsOf,
  checkChoice,
  compute,
  type Device,
  type Expression,
  lazy,
  type QuantizedTensor,
  reduce,
  type SignedCodeType,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { checkArity, checkTensor } from './options.ts';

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
  checkArity('coded', arguments.length, 4);
  checkTensor('codes', codes);
  checkTensor('scales', scales);
  if (offsets !== undefined) checkTensor('offsets', offsets);
  checkChoice('per', per, ['tensor', 'row', 'column']);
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

/** The narrowest type that holds signed codes and that products take. */
export function codeTypeFor(bits: number): SignedCodeType {
  return `i${2 ** Math.ceil(Math.log2(bits))}` as SignedCodeType;
}

/** Symmetric codes run from minus this to this. */
export function largestCode(bits: number): number {
  return 2 ** (bits - 1) - 1;
}

/** Codes for saving: those of 5 and 6 bits leave their bytes. Products widen them again. */
export function compact<T extends { codes: Tensor }>(matrix: T, bits: number): T {
  return bits === 5 || bits === 6 ? { ...matrix, codes: compute(matrix.codes, 'i6') } : matrix;
}

/** Rounds to nearest, or with `noise` uniform on [0, 1) without bias, and then clamps. */
export function rounded(scaled: Expression, low: Value, high: Value, noise?: Value): Expression {
  return (noise === undefined ? scaled.round() : scaled.add(noise).floor()).clamp(low, high);
}

/** `x / step`, and 0 for a step of 0. */
export function inSteps(x: Value, step: Value): Expression {
  return lazy(x).mul(compute(lazy(step).inverseOrZero()));
}

/** `value` repeated to fill a new tensor. */
export function filled(device: Device, shape: readonly number[], value: Value): Tensor {
  const tensor = device.zeros(shape);
  assign(tensor, value);
  return tensor;
}

/** Each of `values`, `count` times in a row. */
export function repeated(values: Tensor, count: number): Tensor {
  return filled(values.device, [values.length, count], values.reshape([values.length, 1]));
}

export function finite(value: Value): Expression {
  return lazy(value).mul(0).equal(0);
}

/**
 * 0, or NaN if `x` holds NaN or infinity. Codes cannot show those, so add this to any scale that is
 * not measured from `x`.
 */
export function taintOf(x: Value): Tensor {
  return reduce('sum', lazy(x).mul(0));
}
