import { encodeValues, type HostTensor } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { type SmallRun, smallRun } from './small-run.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const x = init.normal([4, 8], 1).value;
const run = (settings: SmallRun) => smallRun(device, { width: 8, ...settings });
const host = (dtype: HostTensor['dtype'], values: number[], shape = [values.length]) => ({
  dtype,
  shape,
  bytes: encodeValues(dtype, values),
});

it.each(['f32', 'lbt', 'ampa'])('another model gives the same outputs under %s', async (method) => {
  const [source, target] = [run({ method, seed: 1 }), run({ method, seed: 2 })];
  await source.trainTo(2);
  const saved = await source.model.stateDict();
  const live = device.memory().liveBytes;
  expect(target.model.loadStateDict(saved)).toEqual({ missing: [], unknown: [] });
  expect(await target.model.stateDict()).toEqual(saved);
  expect(device.memory().liveBytes).toBe(live);
  expect(await target.model.predict(x).read()).toEqual(await source.model.predict(x).read());
  await target.trainTo(1);
});

it.each(['flash-adamw', 'lpmm-adamw', 'ternary'] as const)(
  'the weights of %s come out whole in f32, and go back in as f32',
  async (optimizer) => {
    const { model, trainTo } = run({ optimizer });
    await trainTo(1);
    const weight = model.parameters().get('layers.3.weight') as nn.Parameter;
    const [saved, expected] = [
      model.stateDict({ dtype: 'f32' }),
      weight.stored.masterValues().readBytes(),
    ];
    await trainTo(2);
    expect((await saved).tensors['layers.3.weight']).toEqual({
      dtype: 'f32',
      shape: [8, 8],
      bytes: await expected,
    });
    model.loadStateDict(await saved);
    expect(await weight.value.readBytes()).toEqual(await expected);
    await expect(trainTo(3)).rejects.toThrow('make a new Trainer');
  },
);

it.each(['flash-adamw', 'lpmm-adamw', 'ternary'] as const)(
  'the weights of %s go out and in as they are stored, and the trainer goes on',
  async (optimizer) => {
    const [source, target] = [run({ optimizer, seed: 1 }), run({ optimizer, seed: 2 })];
    await source.trainTo(1);
    const saved = await source.model.stateDict();
    expect(Object.keys(saved.tensors)).not.toContain('layers.3.weight');
    target.model.loadStateDict(saved);
    expect(await target.model.stateDict()).toEqual(saved);
    await target.trainTo(1);
    const plain = run({}).model;
    plain.loadStateDict(saved);
    expect(await plain.stateDict()).toEqual(await source.model.stateDict({ dtype: 'f32' }));
  },
);

it('takes bf16 and f16 weights', async () => {
  const layer = new nn.Linear(init, 2, 1);
  layer.loadStateDict({
    tensors: { weight: host('bf16', [1.5, -2], [1, 2]), bias: host('f16', [0.25]) },
  });
  expect([...(await layer.predict(device.tensor([[2, 1]])).read())]).toEqual([1.25]);
});

it('refuses what does not fit, and changes nothing', async () => {
  const { model } = run({ seed: 1 });
  const before = await model.stateDict();
  const { tensors, metadata } = await run({ seed: 2 }).model.stateDict();
  const counters = JSON.parse(metadata['lowbit.modules']) as object;
  const withCounters = (given: unknown) => ({
    tensors,
    metadata: { 'lowbit.modules': JSON.stringify(given) },
  });
  const { 'layers.6.bias': bias, ...others } = tensors;
  const withBias = (given: unknown) => ({ tensors: { ...others, 'layers.6.bias': given } });
  for (const [saved, message] of [
    [{ tensors: others }, 'it lacks the tensor "layers.6.bias"'],
    [{ tensors: { ...tensors, constructor: bias } }, 'no place for the tensor "constructor"'],
    [
      { tensors: { ...others, 'layer.6.bias': bias } },
      'the nearest that it lacks is layers.6.bias',
    ],
    [withBias(host('f32', [1, 2, 3])), 'layers.6.bias is f32'],
    [withBias(host('i32', [1, 2])), 'layers.6.bias is i32'],
    [withBias({ ...bias, bytes: new Uint8Array(4) }), 'the wrong byte length'],
    [withBias(x), 'must be { dtype, shape, bytes }'],
    [withCounters({}), 'it lacks the state of the module "layers.1" and 1 more'],
    [withCounters({ ...counters, 'layers.5': { step: -1 } }), 'the saved step of dropout'],
    [withCounters(7), 'lowbit.modules is no JSON object'],
    [tensors, 'has no option "layers.0.weight"'],
  ] as [nn.ModuleStateDict, string][])
    expect(() => model.loadStateDict(saved)).toThrow(message);
  expect(await model.stateDict()).toEqual(before);
});

it('without strict it loads the names that both have, and gives the others', async () => {
  const norm = new nn.BatchNorm(init, 1);
  const load = (tensors: Record<string, HostTensor>) =>
    norm.loadStateDict({ tensors }, { strict: false });
  const three = host('f32', [3]);
  expect(load({ bias: three, gain: three })).toEqual({
    missing: ['weight', '/mean', '/variance'],
    unknown: ['gain'],
  });
  expect([...(await norm.bias.value.read())]).toEqual([3]);
  expect(() => load({ '/mean': three })).toThrow('it lacks /variance');
});
