// The "No Backward" gradients of Bar et al., "Ternary Momentum for Quantized Training", who take them
// from Di Castro et al. (2024) and give them in words only. The formulas here are ours.
import {
  compute,
  type IntegerWeights,
  lazy,
  reduce,
  type StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { coded, type Codes, filled } from './codes.ts';
import { addingBias, needed, onStoredWeights } from './recipe.ts';
import { matrixOf } from './weight-only.ts';

/** An output errs if its error is above this share of the root mean square of all. */
const errorShare = 0.7;

/** The signs of the large errors. Their one scale is their mean size, and NaN if any is not finite. */
function errorsOf(dy: Tensor): Codes {
  const size = lazy(dy).abs();
  const total = (value: typeof size) => lazy(reduce('sum', value).reshape([]));
  const least = compute(total(size.square()).div(dy.length).sqrt().mul(errorShare));
  const errs = size.greater(least);
  const scale = compute(total(size.mul(errs)).div(total(errs).max(1)));
  return coded(compute(errs.mul(lazy(dy).sign()), 'i2'), scale.reshape([1]));
}

const ternaryCodes = (values: Tensor, scale: number) =>
  coded(compute(lazy(values).sign(), 'i2'), filled(values.device, [1], scale));

/**
 * For ternary weights. Each sample whose output errs votes on each weight, with the sign of its error
 * times the sign of the weight's input, and `dw` is the sum of the votes. The errors' signs pass to
 * the layer before through the weights. Both are products of 2-bit integers.
 */
export const noBackward = addingBias(
  onStoredWeights<{ x: Codes; w: StoredWeights }>({
    name: 'no-backward',
    forwardStored: (x, w, { products }) => ({
      y: products.output(x, matrixOf(w, products)),
      saved: { x: ternaryCodes(x, 1), w },
    }),
    backward(dy, { x, w }, { products }, needs) {
      const errors = errorsOf(dy);
      const { outputs, taps, channels } = products.shape;
      const { levels, scale } = w.data as IntegerWeights;
      const matrix = levels.reshape([outputs, taps * channels]);
      return needed(needs, {
        dx: () => products.inputGradient(errors, ternaryCodes(matrix, scale)),
        dw: () => products.weightGradient(errors, x),
      });
    },
  }),
);
