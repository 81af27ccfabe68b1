// Positive parameters that a recipe learns itself, with Adam, inside its layer's state. The model's
// optimizer never sees them, so they suffer neither its weight decay nor its number format.
import { computeAll, type Device, lazy, type Tensor, type Value } from '@lowbit/core';
import { filled, finite } from './codes.ts';
import type { StepContext } from './recipe.ts';

const [beta1, beta2] = [0.9, 0.999];

export interface Learning {
  rate: number;
  /** Whether `rate` is a share of the value, as suits a scale. */
  relative?: boolean;
  floor: number;
  /** The step at which learning began. Default 0. */
  since?: number;
}

/** The state tensors of one parameter. A value of 0 means that it is yet to be set. */
export function learnedState(device: Device, name: string, shape: readonly number[], value = 0) {
  return {
    [name]: filled(device, shape, value),
    [`${name}.mean`]: device.zeros(shape),
    [`${name}.square`]: device.zeros(shape),
  };
}

/** One step of Adam. A non-finite gradient changes nothing. */
export function learn(
  { state: { tensors }, step, rateFactor }: Pick<StepContext, 'state' | 'step' | 'rateFactor'>,
  name: string,
  gradient: Tensor,
  { rate, relative = false, floor, since = 0 }: Learning,
): void {
  const [value, mean, square] = ['', '.mean', '.square'].map((part) => tensors[name + part]);
  const g = lazy(gradient.reshape(value.shape));
  const count = step - since + 1;
  const newMean = g.sub(mean).mulAdd(1 - beta1, mean);
  const newSquare = g
    .square()
    .sub(square)
    .mulAdd(1 - beta2, square);
  const rms = newSquare
    .div(1 - beta2 ** count)
    .sqrt()
    .add(1e-12);
  const change = newMean.mul((rate * rateFactor) / (1 - beta1 ** count)).div(rms);
  const newValue = lazy(value)
    .sub(relative ? change.mul(value) : change)
    .max(floor);
  const usable = finite(newSquare).mul(lazy(value).greater(0));
  const update = (target: Tensor, next: Value) => [usable.select(next, target), target] as const;
  computeAll([update(value, newValue), update(mean, newMean), update(square, newSquare)]);
}
