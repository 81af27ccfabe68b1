import type { CumsumSpec, HadamardSpec, SortSpec } from '@lowbit/core';
import type { Arrays } from '../arrays.ts';

export function cumsum({ length, inner }: CumsumSpec, { x }: Arrays): Arrays {
  const sums = Float64Array.from(x);
  for (let i = 0; i < sums.length; i++) {
    if (Math.floor(i / inner) % length > 0) sums[i] += sums[i - inner];
  }
  return { y: Float32Array.from(sums) };
}

export function hadamard({ length, inner }: HadamardSpec, { x }: Arrays): Arrays {
  const y = Float64Array.from(x);
  for (let gap = inner; gap < length * inner; gap *= 2) {
    for (let i = 0; i < y.length; i++) {
      if (Math.floor(i / gap) % 2 === 0)
        [y[i], y[i + gap]] = [y[i] + y[i + gap], y[i] - y[i + gap]];
    }
  }
  return { y: Float32Array.from(y, (value) => value / Math.sqrt(length)) };
}

export function sort({ length }: SortSpec, { x }: Arrays): Arrays {
  const before = (a: number, b: number) =>
    x[a] > x[b] || (Number.isNaN(x[a]) && !Number.isNaN(x[b]));
  const indices = Array.from({ length }, (_, index) => index);
  return { indices: indices.sort((a, b) => Number(before(b, a)) - Number(before(a, b))) };
}
