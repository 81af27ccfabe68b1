import type { Plan } from '../plan.ts';

/** Two octets for each of 256 threads, so that the suite's small cases run the kernels' loops too. */
const leastTile = 4096;

/** The elements of a block. Longer tiles spread the cost of its start, while blocks stay many. */
export function tileFor(plan: Plan, lengths: readonly number[], most: number): number {
  const total = lengths.reduce((sum, length) => sum + length, 0);
  const fitting = Math.floor(total / (16 * plan.multiprocessors * leastTile));
  return Math.min(most, leastTile * 2 ** Math.floor(Math.log2(Math.max(1, fitting))));
}

/** Where each of some runs starts when they are joined, and then where the last ends. */
export function startsOf(counts: readonly number[]): Uint32Array {
  const starts = new Uint32Array(counts.length + 1);
  counts.forEach((count, i) => (starts[i + 1] = starts[i] + count));
  return starts;
}
