// Li, Chen and Zhu (2023), "Memory Efficient Optimizers with 4-bit States", and their 8-bit
// baseline, from Dettmers et al. (2022).
import { elementCount, maxRank1Axes, type StateFormat, type StoredWeights } from '@lowbit/core';
import type { Method } from '../method.ts';
import {
  floatWeightKinds,
  isQuantized,
  ruleStepper,
  lowBitDefaults,
  type LowBitSettings,
  storageOf,
} from '../rule-stepper.ts';
import {
  adamw,
  adamwDefaults,
  factoredAdamw,
  type Rule,
  sgd,
  sgdDefaults,
  sgdTraits,
} from '../rules.ts';
import type { Settings } from '../settings.ts';
import { isVector } from '../weights.ts';

/** Tensors of up to this many elements keep f32 state. */
const smallTensor = 4096;

function lowBit<S extends Partial<Settings>>(
  defaults: S,
  plainRule: Rule<S>,
  choose: (axes: number, weights: StoredWeights) => { format: StateFormat; rule?: Rule<S> },
): Method<S & LowBitSettings> {
  return {
    defaults: { ...defaults, ...lowBitDefaults },
    weightKinds: floatWeightKinds,
    create(weights, settings) {
      const { shape } = weights;
      if (!isQuantized(settings, elementCount(shape) > smallTensor)) {
        return ruleStepper(weights, plainRule, { format: 'f32' });
      }
      const { format, rule = plainRule } = choose(isVector(shape) ? 1 : shape.length, weights);
      return ruleStepper(weights, rule, storageOf(settings, true, format));
    },
  };
}

export const fourBitMethods = {
  'adamw-8bit': lowBit(adamwDefaults, adamw, () => ({ format: 'block8' })),
  'adamw-4bit': lowBit(adamwDefaults, adamw, (axes) => ({
    format: axes >= 2 && axes <= maxRank1Axes ? 'rank1' : 'block4',
  })),
  'adamw-4bit-block': lowBit(adamwDefaults, adamw, () => ({ format: 'block4' })),
  'adamw-4bit-factor': lowBit(adamwDefaults, adamw, (axes, weights) => ({
    format: 'block4',
    rule: axes >= 2 ? factoredAdamw(weights) : adamw,
  })),
  'sgdm-4bit': { ...lowBit(sgdDefaults, sgd, () => ({ format: 'block4' })), ...sgdTraits },
};
