// The output gradient `[batch, rows, outputs]` in 4-bit pieces, and its two products.
import {
  arange,
  assign,
  compute,
  computeAll,
  concat,
  gather,
  lazy,
  mm,
  reduce,
  reduceAll,
  scatterAdd,
  type Tensor,
  uniform,
  type Value,
} from '@lowbit/core';
import { coded, type Codes, inSteps, repeated, rounded } from '../codes.ts';
import type { StepContext } from '../recipe.ts';
import { cappedProbabilities, drawableProbabilities, drawSystematic } from '../sampling.ts';

/** Products with plain codes `[batch, count, depth]`, whose own step is `step [batch, 1, 1]`. */
export interface GradientProducts {
  /** `[batch, rows, depth]`. */
  timesWeights(w: Tensor, step: Tensor): Tensor;
  /** `[batch, outputs, depth]`. */
  timesInputs(x: Tensor, step: Tensor): Tensor;
}

/** The upper plane's step, in steps of the lower. */
const ratio = 14;
const largestWeight = 16;
const matrixAxes = [1, 2];

/** Batched codes with one scale, and perhaps one offset, for each matrix. */
export function perMatrix(
  codes: Tensor,
  per: 'row' | 'column',
  scales: Value,
  offsets?: Value,
): Codes {
  const expand = (values: Value) => repeated(compute(values), codes.shape[per === 'row' ? 1 : 2]);
  return coded(codes, expand(scales), offsets === undefined ? undefined : expand(offsets), per);
}

function plainProducts(codes: Tensor, scale: Value, offset?: Value): GradientProducts {
  const side = (per: 'row' | 'column', step: Tensor) =>
    perMatrix(
      codes,
      per,
      lazy(scale).mul(step),
      offset === undefined ? undefined : lazy(offset).mul(step),
    );
  return {
    timesWeights: (w, step) => mm(side('row', step), w),
    timesInputs: (x, step) => mm(side('column', step), x, { transposeA: true }),
  };
}

/** `dy = step * (14 * upper + lower)` on average, with both planes within ±7. */
export function splitBits(dy: Tensor, noise: Value) {
  const step = compute(lazy(reduce('max', lazy(dy).abs(), matrixAxes)).div(7 * ratio));
  const scaled = inSteps(dy, step);
  const upper = rounded(scaled.mul(1 / ratio), -7, 7);
  return { step, upper, lower: rounded(upper.mulAdd(-ratio, scaled), -7, 7, noise) };
}

/** The least power of two that is at least `value`, from 1/16 to 1. */
function roundedUp(value: Value) {
  let power = lazy(1 / largestWeight);
  for (let next = 2 / largestWeight; next <= 1; next *= 2)
    power = lazy(value)
      .greater(next / 2)
      .select(next, power);
  return power;
}

/**
 * Probabilities `[batch, n]` for `dw`, where a row's weight lies on the summed axis and so has to go
 * into its codes: powers of two, and none below `least`. If those overfill the slots, all the
 * probabilities are first scaled down just enough.
 */
export function powerOfTwoProbabilities(capped: Tensor, least: Tensor, slots: number): Tensor {
  const [batch, n] = capped.shape;
  const factors = capped.device.tensor([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.25, 0], [8, 1]);
  const at = (factor: Tensor) => {
    const [p, floor] = [capped, least].map((values) => lazy(values.reshape([batch, 1, n])));
    return roundedUp(p.mul(factor).max(floor)).mul(p.greater(0));
  };
  const fitting = lazy(reduce('sum', at(factors), [2]))
    .lessEqual(slots)
    .mul(factors);
  return compute(at(reduce('max', fitting, [1]))).reshape([batch, n]);
}

/** Leverage score sampling of the rows of both planes. `kept` receives how many `dw` took. */
function sampled(dy: Tensor, { random }: StepContext, kept: Tensor): GradientProducts {
  const { device, shape } = dy;
  const [batch, rows, outputs] = shape;
  const { step, upper, lower } = splitBits(dy, uniform(random(0)));
  const planes = concat(
    computeAll([
      [upper, 'i4'],
      [lower, 'i4'],
    ]),
    1,
  );
  const stack = planes.reshape([batch * 2 * rows, outputs]);
  const place = lazy(arange(device, 2 * rows));
  const unit = place.less(rows).select(ratio, 1);
  const [squares, peaks] = reduceAll(
    [
      ['sum', lazy(stack).square()],
      ['max', lazy(stack).abs()],
    ],
    [1],
  ).map((values) => lazy(values.reshape([batch, 2 * rows])));
  const norms = compute(squares.sqrt().mul(unit));
  const firstToken = lazy(arange(device, batch).reshape([batch, 1])).mul(rows);
  const tokens = compute(place.less(rows).select(place, place.sub(rows)).add(firstToken), 'i32');

  const draw = (probabilities: Tensor, slots: number, use: number) => {
    const indices = drawSystematic(probabilities, slots, uniform(random(use)));
    const pick = (values: Tensor) => gather(values.reshape([values.length]), indices);
    const weights = pick(compute(lazy(probabilities).inverseOrZero().mul(unit)));
    // An empty slot has zero codes and token 0.
    const codes = gather(stack, indices).reshape([batch, slots, outputs]);
    return { codes, weights: weights.reshape([batch, slots, 1]), tokens: pick(tokens) };
  };
  return {
    timesWeights(w, wStep) {
      const drawn = draw(drawableProbabilities(norms, rows), rows, 1);
      const scales = compute(lazy(drawn.weights).mul(step).mul(wStep));
      const parts = mm(coded(drawn.codes, scales, undefined, 'row'), w);
      const sums = scatterAdd(
        parts.reshape([batch * rows, w.shape[2]]),
        drawn.tokens,
        batch * rows,
      );
      parts.dispose();
      return sums.reshape(parts.shape);
    },
    timesInputs(x, xStep) {
      const slots = Math.ceil(1.25 * rows);
      const inputs = x.reshape([batch * rows, x.shape[2]]);
      const inputSquares = gather(reduce('sum', lazy(inputs).square(), [1]), tokens);
      const scores = compute(lazy(inputSquares.reshape(norms.shape)).sqrt().mul(norms));
      const fitsByte = compute(peaks.mul(unit).div(127));
      const probabilities = powerOfTwoProbabilities(
        cappedProbabilities(scores, rows),
        fitsByte,
        slots,
      );
      const drawn = draw(probabilities, slots, 2);
      assign(kept, reduce('sum', lazy(drawn.weights).greater(0)));
      const weighted = compute(lazy(drawn.codes).mul(drawn.weights), 'i8');
      const partners = gather(inputs, drawn.tokens).reshape([batch, slots, x.shape[2]]);
      return mm(perMatrix(weighted, 'column', lazy(step).mul(xStep)), partners, {
        transposeA: true,
      });
    },
  };
}

/** Every row of both planes, which together fit a byte. */
function nonzero(dy: Tensor, { random }: StepContext, kept: Tensor): GradientProducts {
  const { step, upper, lower } = splitBits(dy, uniform(random(0)));
  const [inUpper, inLower] = reduceAll(
    [
      ['max', upper.abs()],
      ['max', lower.abs()],
    ],
    [2],
  );
  assign(kept, reduce('sum', lazy(inUpper).sign().add(lazy(inLower).sign())));
  return plainProducts(compute(upper.mulAdd(ratio, lower), 'i8'), step);
}

/** One stochastically rounded plane between the least and the largest value. */
function minmax(dy: Tensor, { random }: StepContext): GradientProducts {
  const [low, high] = reduceAll(
    [
      ['min', dy],
      ['max', dy],
    ],
    matrixAxes,
  );
  const step = lazy(high).sub(low).div(15);
  const levels = rounded(inSteps(lazy(dy).sub(low), step), 0, 15, uniform(random(0)));
  return plainProducts(compute(levels.sub(8), 'i4'), step, step.mulAdd(8, low));
}

/** A sign and one of 0, 1, 2, 4 … 64, rounded without bias. */
function luq(dy: Tensor, { random }: StepContext): GradientProducts {
  const step = compute(lazy(reduce('max', lazy(dy).abs(), matrixAxes)).div(64));
  const scaled = inSteps(dy, step);
  const size = scaled.abs();
  let gap = lazy(1);
  for (let power = 2; power < 64; power *= 2) gap = size.less(power).select(gap, power);
  const level = rounded(size.div(gap), 0, 2, uniform(random(0))).mul(gap);
  return plainProducts(compute(level.mul(scaled.sign()), 'i8'), step);
}

export const gradientModes = { sample: sampled, nonzero, minmax, luq };
