import type { Place, Plan } from '../plan.ts';

const rangeBytes = 8;
/** One warp restores the zeros, so a clear is quicker for more. */
const maxRestored = 2 ** 15;

/** Ranges that hold zeros, and how many of them the run must make zeros again. */
export function zeroedRanges(plan: Plan, count: number): { ranges: Place; rangeCount: number } {
  const bytes = rangeBytes * count;
  if (count <= maxRestored) return { ranges: plan.zeros(bytes), rangeCount: count };
  return { ranges: plan.clear(plan.scratch(bytes), bytes), rangeCount: 0 };
}
