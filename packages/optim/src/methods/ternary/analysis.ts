import { type FloatTensor, lazy, reduce, type Tensor } from '@lowbit/core';
import { checkTensor } from '../../weights.ts';

/**
 * How many elements differ between a copy of weights or momentum and their present values, as one
 * f32: the paper's stand-in for the energy of a step.
 */
export function countChanges(before: Tensor, after: Tensor): FloatTensor {
  checkTensor('before', before);
  checkTensor('after', after, before.shape);
  return reduce('sum', lazy(1).sub(lazy(before).equal(after)));
}

/** A run with exact signs and a learning rate of 1. */
export interface SignRun {
  /** The sum of the smoothness constants of all coordinates. */
  smoothness: number;
  beta: number;
  steps: number;
}

/** A bound on the final gap of a separable convex loss, but for a chance of `risk`. */
export function separableBound(
  { smoothness, beta, steps }: SignRun,
  weights: number,
  risk: number,
): number {
  const longestStaleRun = Math.ceil(Math.log((weights * steps) / risk) / Math.log(1 / beta));
  return (smoothness * longestStaleRun ** 2) / 2;
}

/** A bound on the mean L1 norm of the gradient of a smooth loss, for unbounded weights. */
export function smoothBound({ smoothness, beta, steps }: SignRun, firstGap: number): number {
  return firstGap / ((1 - beta) * steps) + ((1 + 5 * beta) * smoothness) / (2 * (1 - beta) ** 2);
}
