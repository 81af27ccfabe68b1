// What the type checker knows of a tensor's dtype. It is an optional mark that no tensor has at run
// time, so every kind of tensor is assignable to every other, and a variable may change its dtype.
import type { DType, FloatType } from './dtype.ts';
import type { Tensor } from './tensor.ts';

declare const floats: unique symbol;
declare const integers: unique symbol;

/** A type whose properties are all optional accepts only types that share one: here, the mark. */
export interface HoldsFloats {
  readonly [floats]?: true;
}

/** The same mark for integers. */
export interface HoldsIntegers {
  readonly [integers]?: true;
}

/**
 * A tensor that was made as f32, f16 or bf16, so that `read()` is typed as a `Float32Array`. It is a
 * hint and no check: any `Tensor` can be assigned to it.
 */
export interface FloatTensor extends Tensor, HoldsFloats {}

/** As {@link FloatTensor}, for the integer dtypes: `read()` is typed as an `Int32Array`. */
export interface IntTensor extends Tensor, HoldsIntegers {}

/** The type of a tensor of dtype `D`: a plain `Tensor` if `D` allows both floats and integers. */
export type TensorOf<D extends DType> = DType extends D
  ? Tensor
  : [D] extends [FloatType]
    ? FloatTensor
    : [D] extends [Exclude<DType, FloatType>]
      ? IntTensor
      : Tensor;

/** The type of a tensor with the same dtype as `T`. */
export type TensorLike<T extends Tensor> = symbol extends keyof T
  ? Tensor
  : typeof floats extends keyof T
    ? FloatTensor
    : typeof integers extends keyof T
      ? IntTensor
      : Tensor;
