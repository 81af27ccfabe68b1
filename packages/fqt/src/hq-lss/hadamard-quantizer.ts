import {
  compute,
  concat,
  hadamard,
  lazy,
  reduce,
  slice,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { inSteps, rounded } from '../codes.ts';

export const largestBlock = 1024;
export const smallestStep = 1e-10;

/** Pads the last axis of `[batch, rows, channels]` with zeros to whole blocks, and transforms it. */
export function rotated(x: Tensor, block: number): Tensor {
  if (block === 1) return x;
  const [batch, rows, channels] = x.shape;
  const missing = (block - (channels % block)) % block;
  return hadamard(missing > 0 ? concat([x, x.device.zeros([batch, rows, missing])], 2) : x, {
    block,
  });
}

/** The transpose of `rotated`. */
export function unrotated(x: Tensor, block: number, channels: number): Tensor {
  const padded = block === 1 ? x : hadamard(x, { block });
  return channels < x.shape[2] ? slice(padded, 2, 0, channels) : padded;
}

/** The step that LSQ starts from, for the values along `axes`. */
export function initialStep(x: Tensor, axes: readonly number[]): Tensor {
  const sums = reduce('sum', lazy(x).abs(), axes);
  return compute(lazy(sums).mulAdd((2 * sums.length) / x.length / Math.sqrt(7), smallestStep));
}

/** The nearest of the 15 values that 4-bit codes of this step stand for. */
export function nearestValues(x: Value, step: Tensor) {
  return rounded(inSteps(x, step), -7, 7).mul(step);
}

/** For each block size that divides the channels, smallest first, the product of both squared errors. */
export function blockErrors(x: Tensor, w: Tensor): Tensor {
  const errorOf = (matrix: Tensor, block: number) =>
    matrix.device.scope(() => {
      const transformed = rotated(matrix, block);
      const error = nearestValues(transformed, initialStep(transformed, [1, 2])).sub(transformed);
      return reduce('sum', error.square().div(matrix.length)).reshape([1]);
    });
  const errors: Tensor[] = [];
  for (let block = 1; block <= largestBlock && x.shape[2] % block === 0; block *= 2)
    errors.push(compute(lazy(errorOf(x, block)).mul(errorOf(w, block))));
  return concat(errors, 0);
}
