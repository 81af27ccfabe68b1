// Bar, Attia, Moshkovitz and Di Castro, "Ternary Momentum for Quantized Training": weights are
// whole numbers, momentum is -1, 0 or 1, and beta and the learning rate are probabilities.
import {
  assign,
  compute,
  computeAll,
  decodeValues,
  type Expression,
  type IntegerWeights,
  lazy,
  reduce,
  type Tensor,
  uniform,
  type Value,
} from '@lowbit/core';
import { checkProbability } from '../../checks.ts';
import { atStep } from '../../gate.ts';
import type { Method, Some, Stepper } from '../../method.ts';
import { checkStoredAs, isQuantized, ruleStepper } from '../../rule-stepper.ts';
import { adamwDefaults, adamwScalars, type Rule } from '../../rules.ts';
import { integerWeights, ternaryWeights } from './integer-weights.ts';
import { ternarize } from './ternarizers.ts';

type TernarySettings = Some<
  'lr' | 'beta1' | 'lrDecay' | 'ternarizer' | 'momentum' | 'floatLr' | 'weightDecay' | 'quantize'
>;

/** One element's step. `replaces` and `moves` are 1 or 0. */
export function ternaryUpdate(
  old: Record<'w' | 'm' | 'g' | 'replaces' | 'moves', Value>,
  [low, high]: IntegerWeights['range'],
) {
  const m = lazy(old.replaces).select(old.g, old.m);
  return { m, w: lazy(old.w).sub(m.mul(old.moves)).clamp(low, high) };
}

/** Rounds a value of magnitude up to 1 to -1, 0 or 1, without bias. */
function roundAtRandom(value: Expression, u: Expression): Expression {
  return u.less(value.abs()).mul(value.sign());
}

/** Makes `values`, and `refusals` for good, NaN if the gradient is not finite. */
function withFault(grad: Tensor, values: Value[], refusals: Tensor): Tensor[] {
  const fault = lazy(reduce('sum', lazy(grad).mul(0)).reshape([]));
  return computeAll([
    ...values.map((value) => [fault.add(value), 'f32'] as const),
    [fault.add(refusals), refusals],
  ]);
}

function integerStepper(
  weights: IntegerWeights,
  { momentum }: TernarySettings,
): Stepper<TernarySettings> {
  const { levels, range } = weights;
  const { device, shape } = levels;
  const state = {
    m: device.zeros(shape, momentum === 'f32' ? 'f32' : 'i2'),
    refusals: device.zeros([]),
  };
  return {
    format: `${momentum} momentum, ${range.join(' to ')}`,
    state,
    quantized: momentum !== 'f32',
    refusals: state.refusals,
    faultIn(tensor, bytes) {
      if (tensor !== levels && (tensor !== state.m || momentum === 'f32')) return undefined;
      const [low, high] = tensor === levels ? range : [-1, 1];
      const stray = decodeValues(tensor.dtype, bytes, tensor.length).some(
        (x) => x < low || x > high,
      );
      return stray ? `a value outside ${low} to ${high}` : undefined;
    },
    digest(gradient, { settings: { ternarizer }, random }) {
      if (typeof ternarizer !== 'function') return undefined;
      const grad = gradient();
      // The product keeps a gradient that is not finite visible.
      return compute(lazy(grad).mulAdd(0, ternarize(ternarizer, grad, random('g'))), 'bf16');
    },
    step(grad, context) {
      const { settings, gate, random } = context;
      const { lr, lrDecay, beta1, ternarizer } = settings;
      const chance = atStep(context, (step) => lr / step ** lrDecay);
      // In a skipped step, and for a gradient that is not finite, no random number is below either.
      const [gain, rate] = gate
        ? [compute(lazy(gate.open).mul(1 - beta1)), chance]
        : withFault(grad, [1 - beta1, chance], state.refusals);
      const g = ternarize(
        typeof ternarizer === 'function' ? 'sign' : ternarizer,
        grad,
        random('g'),
      );
      const [u1, u2] = [uniform(random('m')), uniform(random('w'))];
      if (momentum === 'ternary') {
        const masks = { replaces: u1.less(gain), moves: u2.less(rate) };
        const { w, m } = ternaryUpdate({ w: levels, m: state.m, g, ...masks }, range);
        computeAll([
          [w, levels],
          [m, state.m],
        ]);
        return;
      }
      const sound = lazy(gain).greater(0);
      const m = sound.select(g.mulAdd(1 - beta1, lazy(state.m).mul(beta1)), state.m);
      const move = sound.select(roundAtRandom(m.mul(rate), u2), 0);
      assign(
        levels,
        lazy(levels)
          .sub(move)
          .clamp(...range),
      );
      assign(state.m, momentum === 'f32' ? m : roundAtRandom(m, u1));
    },
  };
}

const floatRule: Rule<TernarySettings> = {
  name: 'adamw',
  scalars: ({ floatLr: lr, weightDecay }, step) =>
    adamwScalars({ ...adamwDefaults, lr, weightDecay }, step),
};

/** Tensors that are given as f32 take AdamW, with `floatLr` and `weightDecay`. */
export const ternary: Method<TernarySettings> = {
  defaults: {
    lr: 0.75,
    beta1: 0.9,
    lrDecay: 1,
    ternarizer: 'sign',
    momentum: 'ternary',
    floatLr: 6e-4,
    weightDecay: 0.05,
    quantize: 'auto',
  },
  weightKinds: ['integer', 'f32'],
  check: ({ lr }) => checkProbability('lr, which is a probability here,', lr),
  ratesFor: ({ lr, weightDecay }) => ({ lr: 0.02, weightDecay, lrDecay: 0, floatLr: lr }),
  takesVotes: ({ ternarizer }) => ternarizer === 'no-backward',
  checkStorage: checkStoredAs,
  storeArray: integerWeights,
  store: (weights, settings, random) =>
    isQuantized(settings, weights.shape.length >= 2) ? ternaryWeights(weights, random) : weights,
  create: (weights, settings) =>
    weights.is('integer')
      ? integerStepper(weights.data, settings)
      : ruleStepper(weights, floatRule, { format: 'f32' }),
};
