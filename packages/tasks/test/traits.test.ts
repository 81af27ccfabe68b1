// What `lowbit train` and `Trainer` make of each optimizer's traits.
import { optimizerNames, traitsOf } from '@lowbit/optim';
import { expect, it } from 'vitest';
import { optimizerOptionsOf, planOf, taskOf } from '../src/train/plan.ts';
import { fittingNotes } from '../src/train/resume.ts';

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

it('a constant schedule leaves ternary its own decay', () => {
  expect(optionsOf('ternary').schedule?.(100)).toBeLessThan(0.001);
  const set = { schedule: 'constant', lr: 0.75, 'optimizer.lrDecay': 1 };
  expect(optionsOf('ternary', set)).toMatchObject({ schedule: undefined, lr: 0.75, lrDecay: 1 });
});

it('a run from before there was a choice of schedule resumes on the cosine alone', () => {
  const plan = planOf({ task: 'cnn', data: '' });
  const settings = Object.entries(plan.settings).filter(([key]) => key !== 'schedule');
  const earlier = { ...plan, settings: Object.fromEntries(settings) };
  const notes = { plan: earlier, steps: 1, dataHash: '', history: [] };
  expect(fittingNotes(notes, plan, 'run', plan.settings)).toBe(notes);
  const constant = planOf({ task: 'cnn', data: '', set: { schedule: 'constant' } });
  expect(() => fittingNotes(notes, constant, 'run', plan.settings)).toThrow(
    'its schedule is "cosine"',
  );
});

it.each([
  ['sharesRowStatistics', ['polar-adamw', 'polar-adafactor', 'smmf']],
  ['codesGradients', ['lpmm-sgdm', 'lpmm-adamw']],
  ['sumsMicrobatches', ['lpmm-sgdm']],
] as const)('%s is a trait of %s', (trait, names) => {
  expect(optimizerNames.filter((name) => traitsOf(name)[trait])).toEqual(names);
});
