// What `lowbit train` and `Trainer` make of each optimizer's traits.
import { optimizerNames, traitsOf } from '@lowbit/optim';
import { expect, it } from 'vitest';
import { optimizerOptionsOf, planOf, taskOf } from '../src/train/plan.ts';

const sgd = { lr: 0.05, weightDecay: 0 };
const lion = { lr: 1e-3, weightDecay: 0.25 };
const ownRates: Record<string, object> = {
  'sgdm-f32': sgd,
  'sgdm-4bit': sgd,
  'flash-sgd': sgd,
  'lpmm-sgdm': sgd,
  'lion-f32': lion,
  'flash-lion': lion,
  ternary: { lr: 0.02, weightDecay: 0.05, lrDecay: 0, floatLr: 5e-3 },
};

const optionsOf = (optimizer: string, set = {}) => {
  const request = { task: 'cnn', data: '', optimizer, set };
  return optimizerOptionsOf(planOf(request), 100, taskOf(request).defaults);
};

it.each(optimizerNames)('%s gets the rates that suit it', (name) => {
  expect(optionsOf(name)).toMatchObject(ownRates[name] ?? { lr: 5e-3, weightDecay: 0.05 });
});

it("the user's settings come before the method's", () => {
  const set = { lr: 0.5, weightDecay: 0.1, 'optimizer.floatLr': 0.2 };
  expect(optionsOf('ternary', set)).toMatchObject({ lr: 0.5, weightDecay: 0.1, floatLr: 0.2 });
});

it.each([
  ['sharesRowStatistics', ['polar-adamw', 'polar-adafactor', 'smmf']],
  ['codesGradients', ['lpmm-sgdm', 'lpmm-adamw']],
  ['sumsMicrobatches', ['lpmm-sgdm']],
] as const)('%s is a trait of %s', (trait, names) => {
  expect(optimizerNames.filter((name) => traitsOf(name)[trait])).toEqual(names);
});
