import { assign, lazy, type Tensor, type Value } from '@lowbit/core';
import type { StepContext } from './method.ts';

/** Holds the sum of one tensor's gradients over microbatches. Its methods run inside a scope. */
export interface Accumulator {
  add(grad: Tensor, context: StepContext): void;
  sum(): Value;
  /** The gradient to step with, multiplied by the one element of `factor`. */
  finish(batches: number, factor?: Tensor): Tensor;
  /** Empties it, unless a first microbatch overwrites it anyway. `keepRefusals` is for `check`. */
  clear?(keepRefusals: boolean): void;
}

/** Averages gradients in the f32 tensor `total`. */
export function floatAccumulator(total: Tensor): Accumulator {
  return {
    add: (grad, { batches }) => assign(total, batches === 0 ? grad : lazy(total).add(grad)),
    sum: () => total,
    finish(batches, factor) {
      const mean = lazy(total).mul(1 / batches);
      if (batches > 1 || factor) assign(total, factor ? mean.mul(factor) : mean);
      return total;
    },
  };
}
