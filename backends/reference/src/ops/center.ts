import type { CenterSpec } from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';

export function center({ batch, rows, cols }: CenterSpec, { x }: Arrays): Arrays {
  const columnOf = (index: number) => Math.floor(index / (rows * cols)) * cols + (index % cols);
  const sums = new Float64Array(batch * cols);
  for (let i = 0; i < x.length; i++) sums[columnOf(i)] += x[i];
  return { y: tabulate(x.length, (i) => x[i] - sums[columnOf(i)] / rows) };
}
