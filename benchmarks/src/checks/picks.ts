// Where parts of a result are independent, the reference need compute only a few.
import { elementCount, type HostTensor } from '@lowbit/core';
import { f32Tensor, floatsOf } from '../tensors.ts';

/** Up to `count` indices below `length`, with the first and the last. */
export function evenlySpread(length: number, count: number): number[] {
  if (length === 0) return [];
  const indices = Array.from({ length: count }, (_, i) =>
    Math.round((i * (length - 1)) / (count - 1)),
  );
  return [...new Set(indices)];
}

export function pickAlong(
  tensor: HostTensor,
  axis: number,
  indices: readonly number[],
): HostTensor {
  const source = floatsOf(tensor);
  const shape = tensor.shape.with(axis, indices.length);
  const inner = elementCount(shape.slice(axis + 1));
  const picked = new Float32Array(elementCount(shape));
  for (let from = 0, to = 0; to < picked.length; from += tensor.shape[axis] * inner) {
    for (const index of indices) {
      for (let i = 0; i < inner; i++) picked[to++] = source[from + index * inner + i];
    }
  }
  return f32Tensor(picked, shape);
}
