import type { AlongAxis } from '@lowbit/core';
import { type Planner, type Step, unbound, workgroupsFor } from '../step.ts';
import cumsumSource from './cumsum.wgsl?raw';
import hadamardSource from './hadamard.wgsl?raw';

const scanBlock = 16;
const hadamardTile = 1024;
/** Lines that a tile holds side by side when they are not contiguous: enough for whole cache lines. */
const linesAbreast = 16;

/** Totals each block, scans the totals in the same way, and then scans each block from its carry. */
function scanSteps({ outer, length, inner }: AlongAxis, x: string, y: string): Step[] {
  const blocks = Math.ceil(length / scanBlock);
  const step = (bind: Step['bind'], totalsOnly = false): Step => ({
    sources: [cumsumSource],
    constants: { BLOCK: scanBlock },
    params: { outer, length, inner, totalsOnly },
    bind,
    workgroups: workgroupsFor(outer * blocks * inner),
  });
  if (blocks === 1) return [step({ x, y, carries: unbound })];
  const [totals, carries] = [`totals${blocks}`, `carries${blocks}`];
  const bytes = 4 * outer * blocks * inner;
  return [
    {
      ...step({ x, y: totals, carries: unbound }, true),
      scratch: { [totals]: bytes, [carries]: bytes },
    },
    ...scanSteps({ outer, length: blocks, inner }, totals, carries),
    step({ x, y, carries }),
  ];
}

export const cumsum: Planner<'cumsum'> = (spec) => scanSteps(spec, 'x', 'y');

/** A long transform is a product of short ones, over ever wider strides. */
export const hadamard: Planner<'hadamard'> = ({ outer, length, inner }) => {
  const steps: Step[] = [];
  const elements = outer * length * inner;
  let done = 1;
  do {
    const stride = inner * done;
    const size = Math.min(length / done, stride === 1 ? hadamardTile : hadamardTile / linesAbreast);
    steps.push({
      sources: [hadamardSource],
      constants: { TILE: hadamardTile },
      params: {
        lines: elements / size,
        size,
        inner: stride,
        gain: length ** -0.5,
        readsX: done === 1,
      },
      workgroups: Math.ceil(elements / hadamardTile),
    });
    done *= size;
  } while (done < length);
  return steps;
};
