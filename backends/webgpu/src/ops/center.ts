import type { CenterSpec } from '@lowbit/core';
import { type Planner, type Step, strips, unbound } from '../step.ts';
import stripsSource from '../wgsl/strips.wgsl?raw';
import source from './center.wgsl?raw';

const sources = [stripsSource, source];

/**
 * Sums bands of rows, then bands of those sums, in a fixed order, until one row is left. That is
 * in `sums`: the operand `into` or scratch memory, or `x` itself if it has one row.
 */
export function sumColumns(
  x: string,
  { batch, rows, cols }: Omit<CenterSpec, 'op'>,
  into?: string,
) {
  const steps: Step[] = [];
  let sums = x;
  for (let left = rows; left > 1;) {
    const { bands, ...geometry } = strips(batch, left, cols);
    const next = (bands === 1 && into) || `sums${steps.length}`;
    steps.push({
      ...geometry,
      sources,
      entry: 'sumBands',
      bind: { x: sums, y: next, sums: unbound },
      ...(next !== into && { scratch: { [next]: 4 * batch * bands * cols } }),
    });
    [sums, left] = [next, bands];
  }
  return { steps, sums };
}

export const center: Planner<'center'> = (spec) => {
  const { batch, rows, cols } = spec;
  const { steps, sums } = sumColumns('x', spec);
  return [...steps, { ...strips(batch, rows, cols), sources, entry: 'subtract', bind: { sums } }];
};
