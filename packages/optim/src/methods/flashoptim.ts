// Gonzalez Ortiz, Gupta, Rinard and Blalock (2026), "FlashOptim: Optimizers for Memory-Efficient
// Training": split weights, and companded 8-bit moments. Either works without the other.
import type { Method, Some } from '../method.ts';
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
  type AdamwSettings,
  lion,
  lionDefaults,
  lionTraits,
  type Rule,
  sgd,
  sgdDefaults,
  sgdTraits,
} from '../rules.ts';
import type { Settings } from '../settings.ts';
import { splitWeights } from '../weights.ts';

function flash<S extends Partial<Settings>>(
  defaults: S,
  rule: Rule<S>,
): Method<S & LowBitSettings & Some<'scales'>> {
  return {
    defaults: { ...defaults, ...lowBitDefaults, scales: 'f16' },
    weightKinds: floatWeightKinds,
    store: (weights) => splitWeights(weights),
    create(weights, settings) {
      const format = settings.scales === 'f16' ? 'companded' : 'companded-f32';
      return ruleStepper(weights, rule, storageOf(settings, isQuantized(settings, true), format));
    },
  };
}

export const flashMethods = {
  'flash-adamw': flash<AdamwSettings & Some<'varianceFloor'>>(
    { ...adamwDefaults, varianceFloor: 'auto' },
    adamw,
  ),
  'flash-sgd': { ...flash(sgdDefaults, sgd), ...sgdTraits },
  'flash-lion': { ...flash(lionDefaults, lion), ...lionTraits },
};
