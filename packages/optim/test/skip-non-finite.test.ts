import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Tensor } from '@lowbit/core';
import { testDevice } from '../../select/test/test-device.ts';
import {
  codeMaps,
  createArrayOptimizer,
  type OptimizerName,
  optimizerNames,
  type OptimizerOptions,
  scalarCodec,
  splitWeights,
} from '../src/index.ts';
import { digestsOf, smallModel } from './small-model.ts';

const device = await testDevice();
const on = { skipNonFinite: true };

const variants: [OptimizerName, OptimizerOptions][] = [
  ...optimizerNames.map((name): [OptimizerName, OptimizerOptions] => [name, {}]),
  ['adamw-4bit', { clipNorm: 1 }],
  ['adamw-8bit', { clipValue: 1 }],
  ['lpmm-adamw', { clipNorm: 1, rounding: 'nearest' }],
  ['adafactor-f32', { scaleByWeights: true }],
  ['smmf', { factorVectors: false }],
  ['smmf', { factorVectors: false, firstMoment: false }],
  ['ternary', { momentum: 'f32', ternarizer: 'terngrad' }],
  ['ternary', { momentum: 'requantized', ternarizer: 'deterministic' }],
  ['sgdm-f32', { codecs: { m: scalarCodec({ map: codeMaps.nf4() }) } }],
];

describe.each(variants)('%s with %j', (name, options) => {
  it('changes nothing in a skipped step, and goes on as if there had been none', async () => {
    const [plain, skipping] = [options, { ...options, ...on }].map((each) =>
      smallModel(device, name, each),
    );
    // LPMM's gradient codes mean nothing once their scales are 0.
    const stored = ({ optimizer }: typeof plain) => digestsOf(optimizer, '/skipped', 'weight/grad');
    for (const model of [plain, skipping]) model.train(1, 2);
    const before = await stored(skipping);
    expect(before).toEqual(await stored(plain));
    skipping.poison('weight', Infinity);
    skipping.poison('bias', NaN);
    expect(await stored(skipping)).toEqual(before);
    for (const model of [plain, skipping]) model.train(3);
    // Random numbers follow the count of calls, so there only the f32 bias can be compared.
    const random = name === 'ternary' || (name.startsWith('lpmm') && !options.rounding);
    const [actual, expected] = [await stored(skipping), await stored(plain)];
    expect(random ? actual.bias : actual).toEqual(random ? expected.bias : expected);
    expect(actual['weight/m'] ?? actual.weight).not.toEqual(before['weight/m'] ?? before.weight);
    await skipping.optimizer.check();
    expect([skipping.optimizer.steps, await skipping.optimizer.skippedSteps()]).toEqual([5, 2]);
  });
});

it('keeps the bytes of split weights in a step that is not fused', async () => {
  const model = smallModel(device, 'smmf', on, (start) => splitWeights(start));
  model.train(1);
  const before = await digestsOf(model.optimizer, '/skipped');
  model.poison('bias', -Infinity);
  expect(await digestsOf(model.optimizer, '/skipped')).toEqual(before);
});

it.each(['adamw-4bit', 'lpmm-sgdm'] as const)('drops all microbatches of %s', async (name) => {
  const options = { ...on, ...(name === 'lpmm-sgdm' && { rounding: 'nearest' as const }) };
  const [clean, poisoned] = [0, 1].map(() => smallModel(device, name, options));
  poisoned.optimizer.addGradient(poisoned.weight, poisoned.gradients(1, 'weight', NaN)[0]);
  await poisoned.optimizer.check();
  poisoned.train(2);
  for (const model of [clean, poisoned]) model.train(3);
  expect((await poisoned.saved()).tensors.bias).toEqual((await clean.saved()).tensors.bias);
  expect(await poisoned.values()).toEqual(await clean.values());
});

it('skips a gradient whose square overflows', async () => {
  const model = smallModel(device, 'adamw-4bit', on);
  model.poison('weight', 1e30);
  expect(await model.optimizer.skippedSteps()).toBe(1);
});

it('skips tensor by tensor under gradientRelease, and counts the step once', async () => {
  const model = smallModel(device, 'adamw-f32', { ...on, gradientRelease: true });
  const before = (await model.saved()).tensors;
  model.poison('weight', NaN);
  const after = (await model.saved()).tensors;
  expect(after.weight).toEqual(before.weight);
  expect(after.bias).not.toEqual(before.bias);
  expect(await model.optimizer.skippedSteps()).toBe(1);
});

it('reads nothing back in a step, and counts as at the call', async () => {
  const model = smallModel(device, 'adamw-8bit', on);
  const read = vi.spyOn(Tensor.prototype, 'readBytes');
  onTestFinished(() => read.mockRestore());
  model.poison('weight', NaN);
  expect(read).not.toHaveBeenCalled();
  const counted = model.optimizer.skippedSteps();
  model.poison('weight', NaN);
  expect(await counted).toBe(1);
});

it('takes any number of skips off the count, if they are read now and then', async () => {
  const [clean, poisoned] = [0, 1].map(() => smallModel(device, 'adamw-f32', on));
  for (let step = 1; step <= 126; step++) {
    poisoned.poison('bias', NaN);
    if (step === 63) await poisoned.optimizer.check();
  }
  for (const model of [clean, poisoned]) model.train(1, 2);
  expect(await poisoned.values()).toEqual(await clean.values());
});

describe('a saved state', () => {
  it.each([true, false])('keeps its counts under skipNonFinite: %s', async (skipNonFinite) => {
    const first = smallModel(device, 'adamw-4bit', on);
    first.train(1);
    first.poison('weight', NaN);
    const second = smallModel(device, 'adamw-4bit', { skipNonFinite });
    second.optimizer.loadStateDict(await first.saved());
    for (const model of [first, second]) model.train(2);
    expect(await second.saved()).toEqual(await first.saved());
    expect(await second.optimizer.skippedSteps()).toBe(1);
  });

  it('may have no counts, but no impossible ones', async () => {
    const [old, model] = [{}, on].map((options) => smallModel(device, 'smmf', options));
    old.train(1);
    model.poison('bias', NaN);
    const { tensors, counters } = await model.saved();
    expect(() =>
      model.optimizer.loadStateDict({ tensors, counters: { ...counters, steps: 0 } }),
    ).toThrow('/skipped holds a count of 1');
    model.optimizer.loadStateDict(await old.saved());
    for (const each of [old, model]) each.train(2);
    expect(await model.values()).toEqual(await old.values());
    expect(await model.optimizer.skippedSteps()).toBe(0);
  });
});

it('skips for plain arrays too', async () => {
  const values = Float32Array.of(1, 2);
  const optimizer = createArrayOptimizer(device, 'adamw-f32', [values], on);
  await optimizer.step([Float32Array.of(1, NaN)]);
  expect([...values, await optimizer.skippedSteps()]).toEqual([1, 2, 1]);
});
