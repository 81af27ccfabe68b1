// "Training Neural Networks with Low-Precision Model Memory" (anonymous): weights, gradients and
// moments are all codes, rounded at random, and nothing is kept in f32.
import {
  asF32,
  assign,
  badInput,
  checkChoice,
  lazy,
  type LinearWeights,
  type LinearWidth,
  linearWidthOf,
  linearWidths,
  randomKey,
  type Tensor,
} from '@lowbit/core';
import type { Accumulator } from '../../accumulator.ts';
import { launchStep } from '../../gate.ts';
import type { Method, Some, Stepper } from '../../method.ts';
import { checkStoredAs, isQuantized, ruleStepper } from '../../rule-stepper.ts';
import {
  adamw,
  adamwDefaults,
  adamwScalars,
  type AdamwSettings,
  type Rule,
  sgd,
  sgdTraits,
} from '../../rules.ts';
import type { Settings } from '../../settings.ts';
import { linearWeights, weightsOf } from '../../weights.ts';

type LpmmSettings = Some<'bits' | 'rounding' | 'quantize'> & Partial<Some<'safeguards'>>;

/** The step empties it by setting its scales to 0. */
function linearAccumulator(held: LinearWeights): Accumulator {
  const { device, length } = held.codes;
  return {
    add(grad, { settings: { rounding = 'stochastic' }, random }) {
      device.run(
        { op: 'linear-encode', length, bits: 8, rounding, accumulate: true },
        { x: asF32(grad, 'a gradient'), ...held },
        { ...randomKey(random('g')) },
      );
    },
    sum: () => weightsOf(held),
    finish(_, factor) {
      if (factor) assign(held.scales, lazy(held.scales).mul(factor));
      return held.codes;
    },
    clear: (keepRefusals) => assign(held.scales, keepRefusals ? lazy(held.scales).mul(0) : 0),
  };
}

function lpmmStepper<S extends LpmmSettings>(
  weights: LinearWeights,
  rule: 'sgd' | 'adamw',
  scalarsOf: Rule<S>['scalars'],
): Stepper<S> {
  const { device, shape, length } = weights.codes;
  const state: Record<string, Tensor> = {};
  for (const name of rule === 'sgd' ? ['grad', 'm'] : ['grad', 'm', 'v']) {
    state[name] = device.zeros(shape, 'u8');
    state[`${name}Scales`] = device.zeros(weights.scales.shape);
  }
  return {
    format: `${rule}, lpmm`,
    state,
    quantized: true,
    accumulator: linearAccumulator({ codes: state.grad, scales: state.gradScales }),
    refusals: state.gradScales,
    step(_, context) {
      const { settings, batches } = context;
      const keys: Record<string, number> = {};
      for (const role of ['w', 'm', 'v'] as const) {
        const { key0, key1 } = randomKey(context.random(role));
        [keys[`${role}Key0`], keys[`${role}Key1`]] = [key0, key1];
      }
      const { rounding, safeguards = false } = settings;
      launchStep(
        device,
        context,
        { op: 'lpmm-step', rule, length, bits: linearWidthOf(weights), rounding, safeguards },
        { param: weights.codes, paramScales: weights.scales, ...state },
        (step) => ({ ...keys, ...scalarsOf(settings, step, batches) }),
      );
      if (context.gate) assign(state.gradScales, 0);
    },
  };
}

/** Tensors that are given as f32 take `floatRule`, with f32 state. */
function lpmm<S extends Partial<Settings>>(
  defaults: S,
  floatRule: Rule<S>,
  scalarsOf: Rule<S>['scalars'],
): Method<S & LpmmSettings> {
  return {
    defaults: { ...defaults, bits: 12, rounding: 'stochastic', quantize: 'auto' },
    weightKinds: ['linear', 'f32'],
    codesGradients: true,
    check: ({ bits }) => checkChoice('bits', bits, linearWidths),
    checkStorage(name, weights, given) {
      checkStoredAs(name, weights, given);
      const bits = weights.is('linear') ? linearWidthOf(weights.data) : given.bits;
      if (bits === (given.bits ?? bits)) return;
      throw badInput(
        `bits is ${given.bits}, but parameter ${name} has ${bits}: give storeWeights the same option`,
      );
    },
    store: (weights, settings) =>
      isQuantized(settings, weights.shape.length >= 2)
        ? linearWeights(weights, settings.bits as LinearWidth)
        : weights,
    create: (weights) =>
      weights.is('linear')
        ? lpmmStepper<S & LpmmSettings>(weights.data, floatRule.name as 'sgd' | 'adamw', scalarsOf)
        : ruleStepper(weights, floatRule, { format: 'f32' }),
  };
}

/** SGD on the sum of the microbatches' gradients, given their mean. */
const summingSgd: Rule<Some<'lr' | 'beta1' | 'weightDecay'>> = {
  name: 'sgd',
  scalars(settings, step, batches) {
    const lr = settings.lr * batches;
    return sgd.scalars({ ...settings, lr, coupledDecay: true, nesterov: false }, step, batches);
  },
};

export const lpmmMethods = {
  // The microbatches are summed, not averaged: the longer step is what gets past the codes' spacing.
  'lpmm-sgdm': {
    ...lpmm({ lr: 1e-3, beta1: 0.9, weightDecay: 0 }, summingSgd, (settings, _, batches) => ({
      gradGain: 1,
      beta1: settings.beta1,
      coupledDecay: batches * settings.weightDecay,
      stepSize: settings.lr,
    })),
    ...sgdTraits,
    sumsMicrobatches: true,
  },
  'lpmm-adamw': lpmm<AdamwSettings & Some<'safeguards'>>(
    { ...adamwDefaults, safeguards: true },
    adamw,
    (settings, step, batches) => ({
      gradGain: 1 / batches,
      ...adamwScalars(settings, step),
    }),
  ),
};
