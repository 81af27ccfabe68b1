import { normalValues, StoredWeights, uniformValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  createOptimizer,
  optimizerDefaults,
  type OptimizerName,
  optimizerNames,
  type OptimizerOptions,
  storeWeights,
} from '../src/index.ts';
import { evaluate } from './helpers.ts';

const device = await testDevice();

// Rows are shorter than any block, and SMMF's square cuts across them.
const shape = [256, 24];
const length = 256 * 24;
const [steps, lr] = [240, 1e-3];
const rowOf = (i: number) => Math.floor(i / 24);

type Pattern = (g: number, lot: number, i: number, step: number) => number;

const patterns = {
  'rare rows': (g, _, i, step) => ((step + 7 * rowOf(i)) % 50 ? 0 : g),
  outliers: (g, lot) => (lot < 0.01 ? 1e4 * g : g),
  'sizes over eight decades': (g, lot) => g * 10 ** (4 - 8 * lot),
  'tiny rare rows': (g, _, i, step) => ((step + rowOf(i)) % 20 ? 0 : 3e-7 * g),
  'rows that stop': (g, _, i, step) => (rowOf(i) % 2 === 0 && step > 5 ? 0 : g),
} satisfies Record<string, Pattern>;
type Kind = keyof typeof patterns;

// Each step reads its own window of one long seeded sequence.
const stride = 1009;
const normals = normalValues(length + steps * stride, { seed: 1 });
const lots = uniformValues(length + steps * stride, { seed: 2 });
const gradients = Object.fromEntries(
  Object.entries(patterns).map(([kind, pattern]: [string, Pattern]) => [
    kind,
    Array.from({ length: steps }, (_, step) => {
      const values = new Float32Array(length);
      for (let i = 0, at = step * stride; i < length; i++, at++)
        values[i] = pattern(normals[at], lots[at], i, step);
      return device.tensor(values, shape);
    }),
  ]),
);

/** In units of `lr`: the largest weight, the largest step, and the late steps of even rows. */
async function run(name: OptimizerName, kind: Kind, options: OptimizerOptions = {}) {
  const weights = storeWeights(name, device.zeros(shape));
  const optimizer = createOptimizer(name, [weights], { lr, weightDecay: 0, ...options });
  const seen = { weight: 0, step: 0, late: 0 };
  let before: Float32Array = new Float32Array(length);
  for (const [step, grad] of gradients[kind].entries()) {
    optimizer.step([grad]);
    const after = await evaluate(device, () => StoredWeights.of(weights).masterValues());
    for (let i = 0; i < length; i++) {
      const move = Math.abs(after[i] - before[i]) / lr;
      seen.step = Math.max(seen.step, move);
      if (step >= 200 && rowOf(i) % 2 === 0) seen.late = Math.max(seen.late, move);
    }
    before = after;
  }
  seen.weight = before.reduce((most, w) => Math.max(most, Math.abs(w)), 0) / lr;
  optimizer.dispose();
  return seen;
}

function exactOf(name: OptimizerName): OptimizerName {
  if (name.includes('sgd')) return 'sgdm-f32';
  if (name.includes('lion')) return 'lion-f32';
  return name.includes('adafactor') ? 'adafactor-f32' : 'adamw-f32';
}

const exactRuns = new Map<string, ReturnType<typeof run>>();
function exactRun(name: OptimizerName, kind: Kind) {
  const key = exactOf(name) + kind;
  const result = exactRuns.get(key) ?? run(exactOf(name), kind);
  exactRuns.set(key, result);
  return result;
}

/** The largest step of exact AdamW with PyTorch's betas. */
const adamwBound = 0.1 / Math.sqrt(0.001 * (1 - 0.81 / 0.999));

// Ternary weights move by one level at most, within their range.
const lowBit = optimizerNames.filter((name) => !name.endsWith('-f32') && name !== 'ternary');

describe.each(lowBit)('%s', (name) => {
  it.each(Object.keys(patterns) as Kind[])('stays near f32 with %s', async (kind) => {
    const [seen, exact] = [await run(name, kind), await exactRun(name, kind)];
    // Flash's f16 scales end at 6e-8. Below, its steps are bounded, but only f32 scales follow AdamW.
    const underflows = name === 'flash-adamw' && kind === 'tiny rare rows';
    const { weight } = underflows ? await run(name, kind, { scales: 'f32' }) : seen;
    expect(weight).toBeLessThanOrEqual(3 * exact.weight);
    const bound = exactOf(name) === 'adamw-f32' ? 1.001 * adamwBound : 3 * exact.step;
    expect(seen.step).toBeLessThanOrEqual(bound);
    if (kind !== 'rows that stop') return;
    // Lion's sign outlasts any decay. LPMM rounds every weight anew, to one of 4095 codes.
    const restless = name.startsWith('lpmm') ? (2 * seen.weight) / 2047 : 1.01 * exact.late;
    expect(seen.late).toBeLessThanOrEqual(restless + 1e-3);
  });
});

it.each(['adamw-8bit', 'adamw-4bit', 'sgdm-4bit', 'flash-adamw'] as const)(
  'brings %s to rest under other betas',
  async (name) => {
    for (const beta1 of [0, 0.5, 0.93])
      expect((await run(name, 'rows that stop', { beta1 })).late).toBeLessThan(1e-3);
  },
);

it('moves a rare row as far as f32 does, with 8 bits', async () => {
  for (const name of ['adamw-8bit', 'flash-adamw'] as const) {
    const [seen, exact] = [await run(name, 'rare rows'), await exactRun(name, 'rare rows')];
    expect(seen.weight / exact.weight).toBeCloseTo(1, 0.7);
  }
});

it.each<[OptimizerName, Kind, 'step' | 'late', number]>([
  ['adamw-8bit', 'outliers', 'step', 1000],
  ['flash-adamw', 'outliers', 'step', 100],
  ['adamw-4bit-factor', 'outliers', 'step', 100],
  ['adamw-4bit', 'rows that stop', 'late', 0.1],
  ['polar-adamw', 'rows that stop', 'late', 0.1],
  ['smmf', 'rows that stop', 'late', 0.1],
])('keeps the form of the paper of %s, which fails with %s', async (name, kind, what, least) => {
  expect(optimizerDefaults(name).safeguards).toBe(true);
  expect((await run(name, kind, { safeguards: false }))[what]).toBeGreaterThan(least);
});
