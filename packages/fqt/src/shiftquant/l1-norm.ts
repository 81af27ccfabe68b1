// Normalization by the mean absolute deviation, which needs no square or root and so suits integers.
import {
  compute,
  computeAll,
  dequantize,
  type Expression,
  lazy,
  quantize,
  reduce,
  reduceAll,
  type Tensor,
} from '@lowbit/core';
import { filled } from '../codes.ts';

/** In the units of the input. `deviation` includes epsilon. */
export interface L1Statistics {
  mean: Tensor;
  deviation: Tensor;
}

export interface L1NormOptions {
  /** The axis of `x [rows, channels]` that is normalized: 0 for batch norm, 1 for layer norm. */
  axis: 0 | 1;
  /** 8-bit inputs and parameters, and whole-number statistics. */
  quantized: boolean;
  epsilon: number;
}

export interface L1NormSaved {
  /** The input itself, or its codes. `centre` and `spread` are in the same units. */
  values: Tensor;
  centre: Tensor;
  spread: Tensor;
  deviation: Tensor;
  gain: Tensor;
}

function operandsOf(x: Tensor, gain: Tensor, bias: Tensor, { axis, quantized }: L1NormOptions) {
  const shape = x.shape.with(axis, 1);
  if (!quantized) return { values: x, step: filled(x.device, shape, 1), gain, bias };
  const format = { kind: 'symmetric', bits: 8 } as const;
  const { codes, scales } = quantize(x, { ...format, per: axis === 0 ? 'column' : 'row' });
  const coarse = (parameter: Tensor) =>
    dequantize(quantize(parameter, { ...format, per: 'tensor' }));
  return { values: codes, step: scales.reshape(shape), gain: coarse(gain), bias: coarse(bias) };
}

/** `gain * (x - mean) / mean |x - mean| + bias`, with `gain` and `bias` `[channels]`. Run it in a scope. */
export function l1Normalize(
  x: Tensor,
  parameters: { gain: Tensor; bias: Tensor },
  options: L1NormOptions,
): { y: Tensor; saved: L1NormSaved; statistics: L1Statistics } {
  const { axis, quantized, epsilon } = options;
  const { values, step, gain, bias } = operandsOf(x, parameters.gain, parameters.bias, options);
  const meanOf = (value: Expression) => lazy(reduce('sum', value, [axis])).div(x.shape[axis]);
  const exactCentre = meanOf(lazy(values));
  const centre = compute(quantized ? exactCentre.round() : exactCentre);
  const centred = lazy(values).sub(centre);
  const exactSpread = meanOf(centred.abs());
  const spread = compute(quantized ? exactSpread.round().max(1) : exactSpread.add(epsilon));
  const [mean, deviation, inverse] = computeAll([
    [lazy(centre).mul(step), 'f32'],
    [quantized ? lazy(spread).mulAdd(step, epsilon) : spread, 'f32'],
    // The step cancels, but a non-finite one must show.
    [lazy(step).mulAdd(0, 1).div(spread), 'f32'],
  ]);
  const y = compute(centred.mul(inverse).mulAdd(gain, bias));
  return { y, saved: { values, centre, spread, deviation, gain }, statistics: { mean, deviation } };
}

/** Batch norm in evaluation, by running statistics. */
export function l1NormalizeBy(
  x: Tensor,
  parameters: { gain: Tensor; bias: Tensor },
  { mean, deviation }: L1Statistics,
  options: L1NormOptions,
): Tensor {
  const { values, step, gain, bias } = operandsOf(x, parameters.gain, parameters.bias, options);
  const inSteps = lazy(step).inverseOrZero();
  const centre = inSteps.mul(mean).round();
  const spread = inSteps.mul(deviation).round().max(1);
  // Floats take over where the step is 0, or a difference of codes would leave 16 bits.
  const whole = centre
    .abs()
    .less(2 ** 15 - 127)
    .mul(inSteps.greater(0))
    .mul(Number(options.quantized));
  const [factor, shift] = computeAll([
    [whole.select(lazy(gain).div(spread), lazy(gain).mul(step).div(deviation)), 'f32'],
    [whole.select(centre.div(spread), lazy(mean).div(deviation)), 'f32'],
  ]);
  return compute(lazy(values).mulAdd(factor, compute(lazy(bias).sub(lazy(shift).mul(gain)))));
}

/** Straight through the quantizers. */
export function l1NormGradients(
  dy: Tensor,
  { values, centre, spread, deviation, gain }: L1NormSaved,
  { axis }: L1NormOptions,
): { dx: Tensor; gain: Tensor; bias: Tensor } {
  const centred = lazy(values).sub(centre);
  const normalized = centred.mul(compute(lazy(1).div(spread)));
  const [ofGain, ofBias] = reduceAll(
    [
      ['sum', normalized.mul(dy)],
      ['sum', dy],
    ],
    [0],
  );
  const scaled = lazy(dy).mul(gain);
  const [sum, along] = reduceAll(
    [
      ['sum', scaled],
      ['sum', scaled.mul(normalized)],
    ],
    [axis],
  );
  const signs = reduce('sum', centred.sign(), [axis]);
  const n = dy.shape[axis];
  const [slope, level, inverse] = computeAll([
    [lazy(along).div(-n), 'f32'],
    [lazy(along).mul(signs).div(n).sub(sum).div(n), 'f32'],
    [lazy(1).div(deviation), 'f32'],
  ]);
  const signed = compute(centred.sign().mulAdd(slope, level).add(scaled));
  computeAll([[lazy(signed).mul(inverse), signed]]);
  return { dx: signed, gain: ofGain.reshape(gain.shape), bias: ofBias.reshape(gain.shape) };
}
