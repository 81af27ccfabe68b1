// "2D Quantization for Ultra-Low-Bit Optimizers" (anonymous): pairs of a moment's elements share a
// code of 4 or 3 bits. Decoded moments are too short on average, which `alpha` makes up for.
import { checkChoice, elementCount, type StoredWeights } from '@lowbit/core';
import type { Method, Some } from '../../method.ts';
import {
  floatWeightKinds,
  isQuantized,
  ruleStepper,
  lowBitDefaults,
  type LowBitSettings,
  storageOf,
} from '../../rule-stepper.ts';
import { adafactor, adamw, adamwDefaults, type Rule } from '../../rules.ts';
import type { Settings } from '../../settings.ts';
import { adafactorDefaults } from '../baselines.ts';

/** Smaller matrices, and all vectors, keep f32 state. */
const smallestMatrix = 4096;

type PolarSettings = LowBitSettings & Some<'bits' | 'alpha'>;

function polar<S extends Partial<Settings>>(
  defaults: S,
  ruleFor: (weights: StoredWeights) => Rule<S>,
  paperAlpha: (bits: number) => number,
): Method<S & PolarSettings> {
  return {
    defaults: { ...defaults, ...lowBitDefaults, bits: 2, alpha: 'auto' },
    weightKinds: floatWeightKinds,
    sharesRowStatistics: true,
    check: ({ bits }) => checkChoice('bits', bits, [2, 1.5]),
    create(weights, settings) {
      const { shape } = weights;
      const rule = ruleFor(weights);
      if (!isQuantized(settings, shape.length >= 2 && elementCount(shape) >= smallestMatrix)) {
        return ruleStepper(weights, rule, { format: 'f32' });
      }
      const amplified: Rule<S & PolarSettings> = {
        ...rule,
        scalars(current, step, batches) {
          const scalars = rule.scalars(current, step, batches);
          const { alpha }: PolarSettings = current;
          const factor = alpha === 'auto' ? paperAlpha(settings.bits) : alpha;
          return { ...scalars, stepSize: factor * scalars.stepSize };
        },
      };
      const format = settings.bits === 2 ? 'polar4' : 'polar3';
      return ruleStepper(weights, amplified, storageOf(settings, true, format));
    },
  };
}

export const polarMethods = {
  'polar-adamw': polar(
    { ...adamwDefaults, beta2: 0.95, weightDecay: 0 },
    () => adamw,
    (bits) => (bits === 2 ? 2 : 2.5),
  ),
  'polar-adafactor': polar(adafactorDefaults, adafactor, () => 2),
};
