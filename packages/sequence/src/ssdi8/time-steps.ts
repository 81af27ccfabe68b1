// The scan's steps: `softplus(dt)`, within optional limits.
import { badInput, type Expression } from '@lowbit/core';
import { logistic, softplus } from '@lowbit/core/activations';

/** The least and the greatest step. */
export type DtLimit = readonly [min: number, max: number];

/** A checked copy. */
export function checkedDtLimit(limit: DtLimit = [0, Infinity]): DtLimit {
  const isPair =
    Array.isArray(limit) && limit.length === 2 && limit.every((end) => typeof end === 'number');
  if (!isPair || !(limit[0] >= 0 && limit[0] <= limit[1] && Math.fround(limit[0]) < Infinity))
    throw badInput('dtLimit must be [min, max], with 0 <= min <= max and a finite min');
  return [limit[0], Math.fround(limit[1])];
}

/** `inside`, or for a step past a limit what `outside` gives for that limit. NaN counts as inside. */
function within(
  steps: Expression,
  [min, max]: DtLimit,
  inside: Expression,
  outside: (limit: number) => number,
): Expression {
  const above = min > 0 ? steps.less(min).select(outside(min), inside) : inside;
  return max < Infinity ? steps.greater(max).select(outside(max), above) : above;
}

export const limited = (steps: Expression, limit: DtLimit) =>
  within(steps, limit, steps, (end) => end);

export const timeSteps = (dt: Expression, limit: DtLimit) => limited(softplus(dt), limit);

/** The derivative of {@link timeSteps}. */
export const timeStepSlopes = (dt: Expression, limit: DtLimit) =>
  within(softplus(dt), limit, logistic(dt), () => 0);
