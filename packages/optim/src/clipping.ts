import {
  compute,
  type Expression,
  type FloatType,
  lazy,
  reduce,
  Tensor,
  type Value,
} from '@lowbit/core';
import { listsOf } from './lists.ts';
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

/** The sum of a parameter's gradients, if a float tensor holds it. */
function storedGradient({ slot, direct }: Due): Tensor | undefined {
  const sum = direct ?? (slot.stepper.accumulator ? undefined : slot.accumulator.sum());
  return sum instanceof Tensor ? sum : undefined;
}

function summedTogether(due: readonly Due[]) {
  if (!due[0]?.slot.main.device.implements('sum-squares')) return { lists: [], alone: due };
  return listsOf(due, (one) => {
    const gradient = storedGradient(one);
    return gradient && `${gradient.dtype} ${one.slot.batches}`;
  });
}

/** The square of the joint L2 norm of the mean gradients. */
export function squaredNorm(due: readonly Due[]): Value {
  const { lists, alone } = summedTogether(due);
  let total: Value = 0;
  for (const members of lists) {
    const { main, batches } = members[0].slot;
    const { device } = main;
    const tensors = members.map((one) => storedGradient(one) as Tensor);
    const sum = device.empty([]);
    const lengths = tensors.map(({ length }) => length);
    device.run(
      { op: 'sum-squares', dtype: tensors[0].dtype as FloatType, lengths },
      { sum, ...Object.fromEntries(tensors.map((x, index) => [`x${index}`, x])) },
    );
    total = compute(lazy(sum).mulAdd(1 / batches ** 2, total));
  }
  for (const { slot, direct } of alone) {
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
