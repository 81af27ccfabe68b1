import { compute, type Expression, lazy, reduce, Tensor, type Value } from '@lowbit/core';
import type { Controls } from './settings.ts';
import { largestFloat } from './skips.ts';
import type { Slot } from './slot.ts';

/** A parameter that is about to be stepped. Without `direct`, its accumulator has the gradient. */
export interface Due {
  readonly place: number;
  readonly slot: Slot;
  readonly direct?: Tensor | Expression;
}

export const computed = (value: Tensor | Expression) =>
  value instanceof Tensor ? value : compute(value);

/**
 * It is lazy, so that a step holds no second copy of all gradients. Under `skipNonFinite` an
 * infinity is left as it is, for the step to find.
 */
export function clamped(grad: Tensor, { clipValue, skipNonFinite }: Controls): Tensor | Expression {
  if (clipValue === undefined) return grad;
  const inRange = lazy(grad).clamp(-clipValue, clipValue);
  if (!skipNonFinite) return inRange;
  return lazy(grad).abs().lessEqual(largestFloat).select(inRange, grad);
}

/** The square of the joint L2 norm of the mean gradients. */
export function squaredNorm(due: readonly Due[]): Value {
  let total: Value = 0;
  for (const { slot, direct } of due) {
    total = slot.main.device.scope(() => {
      const squares = reduce('sum', lazy(direct ?? slot.accumulator.sum()).square()).reshape([]);
      return compute(lazy(squares).mulAdd(1 / slot.batches ** 2, total));
    });
  }
  return total;
}

export function clipFactor(squares: Value, clipNorm: number): Tensor {
  return compute(lazy(clipNorm).div(lazy(squares).sqrt().add(1e-6)).min(1));
}
