// The f32 optimizers that the papers compare with. With `codecs` they carry every ablation.
import type { StoredWeights } from '@lowbit/core';
import type { Method } from '../method.ts';
import {
  floatWeightKinds,
  isQuantized,
  ruleStepper,
  storageDefaults,
  storageOf,
  type StorageSettings,
} from '../rule-stepper.ts';
import {
  adafactor,
  type AdafactorSettings,
  adamw,
  adamwDefaults,
  lion,
  lionDefaults,
  lionTraits,
  type Rule,
  sgd,
  sgdDefaults,
  sgdTraits,
} from '../rules.ts';
import type { Settings } from '../settings.ts';

export const adafactorDefaults: AdafactorSettings = {
  lr: 1e-3,
  beta1: 0.9,
  eps: 1e-30,
  weightDecay: 0,
  decayRate: -0.8,
  clipThreshold: 1,
  scaleByWeights: false,
};

function baseline<S extends Partial<Settings>>(
  defaults: S,
  ruleFor: (weights: StoredWeights) => Rule<S>,
): Method<S & StorageSettings> {
  return {
    defaults: { ...defaults, ...storageDefaults },
    weightKinds: floatWeightKinds,
    create: (weights, settings) =>
      ruleStepper(
        weights,
        ruleFor(weights),
        storageOf(settings, isQuantized(settings, true), 'f32'),
      ),
  };
}

export const baselines = {
  'adamw-f32': baseline(adamwDefaults, () => adamw),
  'sgdm-f32': { ...baseline(sgdDefaults, () => sgd), ...sgdTraits },
  'lion-f32': { ...baseline(lionDefaults, () => lion), ...lionTraits },
  'adafactor-f32': baseline(adafactorDefaults, adafactor),
};
