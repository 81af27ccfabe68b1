// The gradient quantizer clips at γ times the largest magnitude. These functions choose γ.
import {
  assign,
  compute,
  computeAll,
  lazy,
  reduce,
  reduceAll,
  type Tensor,
  type Value,
} from '@lowbit/core';
import {
  coded,
  type Codes,
  codeTypeFor,
  filled,
  finite,
  inSteps,
  largestCode,
  rounded,
} from '../codes.ts';

/** γ is held as a whole number of `beta`, so that every backend moves it alike. */
export interface Controller {
  bits: number;
  alpha: number;
  beta: number;
}

/** A gradient, and its largest magnitude. */
export interface Measured {
  gradient: Tensor;
  largest: Tensor;
}

export function measured(gradient: Tensor): Measured {
  return { gradient, largest: reduce('max', lazy(gradient).abs()) };
}

function tickRange({ beta }: Controller): [least: number, most: number] {
  return [Math.max(1, Math.round(0.001 / beta)), Math.round(1 / beta)];
}

function clipAt({ largest }: Measured, ticks: Value, controller: Controller): Tensor {
  const [, most] = tickRange(controller);
  return compute(lazy(ticks).less(most).select(lazy(ticks).mul(controller.beta), 1).mul(largest));
}

/** Positive if more entries are clipped than the target share, and negative if fewer. */
function surplus(from: Measured, ticks: Value, controller: Controller) {
  const { gradient } = from;
  const clipped = reduce(
    'sum',
    lazy(gradient)
      .abs()
      .greater(clipAt(from, ticks, controller)),
  );
  return lazy(clipped).sub((gradient.length * controller.alpha) / (2 ** controller.bits - 1));
}

export function intervalCodes(
  from: Measured,
  ticks: Value,
  controller: Controller,
  noise?: Value,
): Codes {
  const top = largestCode(controller.bits);
  const step = compute(lazy(clipAt(from, ticks, controller)).div(top));
  const codes = rounded(inSteps(from.gradient, step), -top, top, noise);
  return coded(compute(codes, codeTypeFor(controller.bits)), step);
}

/** Stores `next`, unless the gradient is zero or not finite. */
export function storeTicks(ticks: Tensor, next: Value, { largest }: Measured): void {
  assign(ticks, lazy(largest).greater(0).mul(finite(largest)).select(next, ticks));
}

/** One step of the sign controller. */
export function nextTicks(from: Measured, ticks: Tensor, controller: Controller): Value {
  return surplus(from, ticks, controller)
    .sign()
    .add(ticks)
    .clamp(...tickRange(controller));
}

/** Where the controller would settle on this gradient, by bisection. */
export function settledTicks(from: Measured, controller: Controller): Tensor {
  const [least, most] = tickRange(controller);
  const ticks = filled(from.gradient.device, [1, 1], most);
  for (let jump = 2 ** Math.floor(Math.log2(most)); jump >= 1; jump /= 2) {
    const lower = lazy(ticks).sub(jump).max(least);
    assign(ticks, surplus(from, lower, controller).greater(0).select(ticks, lower));
  }
  return ticks;
}

/** DSGC: of 20 evenly spaced intervals, the one whose codes are nearest in angle to the gradient. */
export function mostSimilarTicks(from: Measured, controller: Controller): Tensor {
  const candidates = 20;
  const { device } = from.gradient;
  const [least, most] = tickRange(controller);
  const [ticks, best] = [filled(device, [1, 1], most), device.zeros([1, 1])];
  for (let index = candidates; index > 0; index--) {
    device.scope(() => {
      const candidate = Math.max(least, Math.round((most * index) / candidates));
      const codes = lazy(intervalCodes(from, candidate, controller).codes);
      const [dot, squares] = reduceAll([
        ['sum', codes.mul(from.gradient)],
        ['sum', codes.square()],
      ]);
      const similarity = lazy(dot).div(lazy(squares).max(1).sqrt());
      computeAll([
        [similarity.greater(best).select(candidate, ticks), ticks],
        [similarity.max(best), best],
      ]);
    });
  }
  return ticks;
}
