// Calls that are awaited late, calls that fail, and what a caller changes between steps.
import { compute, type Tensor } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  codeMaps,
  createArrayOptimizer,
  createOptimizer,
  optimizerDefaults,
  readStateDict,
  scalarCodec,
  splitWeights,
  storeWeights,
} from '../src/index.ts';
import { expectNear } from './helpers.ts';
import { digestsOf, smallModel } from './small-model.ts';

const device = await testDevice();
const nf4 = scalarCodec({ map: codeMaps.nf4() });

describe('an async call', () => {
  it('saves the state at the call, with the counters of its tensors', async () => {
    const [model, twin] = [0, 1].map(() => smallModel(device, 'adamw-4bit'));
    const early = model.optimizer.stateDict();
    for (const each of [model, twin]) each.train(1);
    const saving = readStateDict(early);
    model.train(2);
    expect(await saving).toEqual(await twin.saved());
  });

  it.each(['lpmm-adamw', 'ternary'] as const)('checks %s as at the call', async (name) => {
    const [model, twin] = [0, 1].map(() => smallModel(device, name));
    for (const each of [model, twin]) each.poison('weight', NaN);
    await expect(twin.optimizer.check()).rejects.toThrow('a gradient of weight');
    const checking = model.optimizer.check();
    for (const each of [model, twin]) each.optimizer.addGradient(each.weight, each.gradients(1)[0]);
    await expect(checking).rejects.toThrow('a gradient of weight');
    for (const each of [model, twin]) each.optimizer.step();
    expect(await model.values()).toEqual(await twin.values());
    const clean = model.optimizer.check();
    model.poison('weight', NaN);
    await clean;
    await expect(model.optimizer.check()).rejects.toThrow('a gradient of weight');
  });

  it('overwrites all arrays, though the optimizer is disposed meanwhile', async () => {
    const arrays = [Float32Array.of(0), Float32Array.of(0)];
    const optimizer = createArrayOptimizer(device, 'sgdm-f32', arrays, { lr: 1 });
    const stepping = optimizer.step([Float32Array.of(1), Float32Array.of(2)]);
    optimizer.dispose();
    await stepping;
    expect(arrays.map(([value]) => value)).toEqual([-1, -2]);
  });
});

describe('a failed call', () => {
  it.each(['adamw-8bit', 'lpmm-adamw'] as const)('can be dropped from %s', async (name) => {
    const [model, twin] = [0, 1].map(() => smallModel(device, name));
    model.optimizer.addGradient(model.weight, model.gradients(5)[0]);
    model.optimizer.discardGradients();
    for (const each of [model, twin]) each.train(1);
    expect(await digestsOf(model.optimizer)).toEqual(await digestsOf(twin.optimizer));
  });

  it('steps no tensor if a ternarizer throws on a later one', async () => {
    let calls = 0;
    const ternarizer = (grad: Tensor) => {
      if (++calls === 2) throw new Error('not this one');
      return grad;
    };
    const options = { quantize: true, skipNonFinite: true };
    const store = (start: Tensor) => storeWeights('ternary', start, options);
    const model = smallModel(device, 'ternary', { ...options, ternarizer }, store);
    const twin = smallModel(device, 'ternary', options, store);
    expect(() => model.train(1)).toThrow('not this one');
    for (const each of [model, twin]) each.train(2);
    expect(await digestsOf(model.optimizer)).toEqual(await digestsOf(twin.optimizer));
  });

  it('goes on only from a saved state if some tensors were already stepped', async () => {
    let fails = false;
    const encode: typeof nf4.encode = (values, random) => {
      if (fails) throw new Error('no room');
      return nf4.encode(values, random);
    };
    const model = smallModel(device, 'sgdm-f32', { codecs: { m: { ...nf4, encode } } });
    const before = await model.saved();
    fails = true;
    expect(() => model.train(1)).toThrow('no room');
    fails = false;
    for (const call of [() => model.train(1), model.saved])
      expect(call).toThrow('a step failed part of the way (no room)');
    model.optimizer.loadStateDict(before);
    expect(await model.saved()).toEqual(before);
  });

  it('accumulates none of a microbatch if one group is refused', async () => {
    const [a, b] = [Float32Array.of(0), Float32Array.of(0)];
    const groups = [{ params: [a] }, { params: [b] }];
    const optimizer = createArrayOptimizer(device, 'sgdm-f32', groups, { lr: 1 });
    const ones = [Float32Array.of(1), Float32Array.of(1)];
    optimizer.groups[1].lr = -1;
    expect(() => optimizer.accumulate([Float32Array.of(9), ones[1]])).toThrow('lr must be');
    optimizer.groups[1].lr = 1;
    await optimizer.step(ones);
    expect([...a, ...b]).toEqual([-1, -1]);
  });
});

describe('a change between steps', () => {
  it.each(['adamw-f32', 'flash-adamw', 'lpmm-adamw', 'ternary'] as const)(
    'to an array is honoured by %s',
    async (name) => {
      const [used, idle] = [0, 1].map(() => Float32Array.of(1, 0, -1, 1));
      const optimizer = createArrayOptimizer(device, name, [used, idle], { lr: 0, quantize: true });
      const grad = new Float32Array(4).fill(1);
      optimizer.accumulate([grad, undefined]);
      for (const values of [used, idle]) values.set([-1, 1]);
      await optimizer.step();
      expectNear([...used, ...idle], [-1, 1, -1, 1, -1, 1, -1, 1]);
      idle[0] = 0;
      const saved = await optimizer.stateDict();
      idle[0] = NaN;
      await expect(optimizer.step([grad, grad])).rejects.toThrow('element 0 of parameter 1 is NaN');
      await optimizer.loadStateDict(saved);
      expect(idle[0]).toBe(0);
    },
  );

  it('to codecs, groups or the parts of weights is refused by name', () => {
    const weights = { ...splitWeights(device.zeros([4])) };
    const optimizer = createOptimizer('flash-sgd', [weights]);
    const step = () => optimizer.step([device.zeros([4])]);
    Object.assign(optimizer.settings.codecs ?? {}, { m: nf4 });
    expect(step).toThrow('codecs cannot change');
    expect(optimizerDefaults('flash-sgd').codecs).toEqual({});
    optimizer.settings.codecs = {};
    (optimizer.groups as object[]).push({});
    expect(step).toThrow('groups cannot be added');
    (optimizer.groups as object[]).pop();
    step();
    weights.high = compute(weights.high, 'bf16');
    expect(step).toThrow('a part of parameter 0 was replaced');
  });
});

it('refuses a gradient that the step would overwrite, and names that a save would merge', () => {
  const [a, b] = [device.zeros([2]), device.zeros([2])];
  const optimizer = createOptimizer('sgdm-f32', { w: a, 'w/m': b });
  expect(() => optimizer.step([device.zeros([2]), a])).toThrow('gradient w/m is parameter w');
  expect(() => optimizer.stateDict()).toThrow('two tensors would be saved as w/m');
});
