// Products whose scales change along the summed axis: each block of features is a product of its own.
import { assign, lazy, linear, type QuantizedTensor, slice, type Tensor } from '@lowbit/core';

/** The `[start, end]` of each block. The last may be short. */
export function blockRanges(length: number, block = length): [start: number, end: number][] {
  return Array.from({ length: Math.ceil(length / block) }, (_, index) => [
    index * block,
    Math.min((index + 1) * block, length),
  ]);
}

/** `x` cut along its last axis. A lone block is `x` itself. */
export function splitFeatures(x: Tensor, block?: number): Tensor[] {
  const ranges = blockRanges(x.shape[x.shape.length - 1], block);
  return ranges.length === 1 ? [x] : ranges.map(([start, end]) => slice(x, -1, start, end));
}

/** Multiplies matching blocks as integers, and adds the results in f32. */
export function multiplyBlocks(
  inputs: readonly QuantizedTensor[],
  weights: readonly QuantizedTensor[],
): Tensor {
  const sum = linear(inputs[0], weights[0]);
  for (let block = 1; block < inputs.length; block++) {
    sum.device.scope(() => assign(sum, lazy(sum).add(linear(inputs[block], weights[block]))));
  }
  return sum;
}
