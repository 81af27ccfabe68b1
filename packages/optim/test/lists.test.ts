// A backend with list ops must get the same steps as one without. Here they run as decompositions.
import { Device, elementCount, LowbitError, normalValues } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { expect, it } from 'vitest';
import {
  createOptimizer,
  type OptimizerName,
  type OptimizerOptions,
  storeWeights,
} from '../src/index.ts';
import { digestsOf } from './small-model.ts';

async function withLists(): Promise<Device> {
  const driver = await reference.open({});
  const refuse = () => {
    throw new LowbitError('unsupported', 'left to the decomposition');
  };
  const kernels = { ...driver.kernels, 'optimizer-step-list': refuse, 'sum-squares': refuse };
  return Device.open({ name: 'lists', open: () => Promise.resolve({ ...driver, kernels }) });
}

const shapes = [[5, 7], [3, 50], [9], [16], [33], [2, 3]];

/** Two groups. One step has a NaN, in one a tensor falls behind, and one has two microbatches. */
async function trained(device: Device, name: OptimizerName, options: OptimizerOptions) {
  const tensors = (seed: number) =>
    shapes.map((shape, stream) => {
      const values = normalValues(elementCount(shape), { seed, stream });
      const poisoned = options.skipNonFinite && seed === 2 && stream === 1;
      return device.tensor(poisoned ? values.with(0, NaN) : values, shape);
    });
  const weights = tensors(0).map((start) => storeWeights(name, start));
  const groups = [{ params: weights.slice(0, 4) }, { params: weights.slice(4), lr: 0.1 }];
  const optimizer = createOptimizer(name, groups, { quantize: true, ...options });
  optimizer.step(tensors(1));
  optimizer.step(tensors(2).with(0, undefined as never));
  if (!options.gradientRelease)
    tensors(3).forEach((grad, i) => optimizer.addGradient(weights[i], grad));
  optimizer.step(tensors(4));
  optimizer.step(tensors(5));
  return digestsOf(optimizer);
}

it.each<[OptimizerName, OptimizerOptions]>([
  ['adamw-f32', {}],
  ['adamw-4bit', { clipNorm: 0.5, skipNonFinite: true }],
  ['adamw-4bit-factor', { skipNonFinite: true }],
  ['flash-adamw', { clipNorm: 0.5 }],
  ['flash-sgd', { gradientRelease: true }],
  ['lion-f32', { clipValue: 0.5 }],
  ['polar-adamw', {}],
])('%s with %j stores the same bytes', async (name, options) => {
  const [listing, plain] = [await withLists(), await Device.open(reference)];
  expect(await trained(listing, name, options)).toEqual(await trained(plain, name, options));
  expect(listing.decomposedRuns.has('optimizer-step-list')).toBe(true);
  expect(plain.decomposedRuns.has('optimizer-step-list')).toBe(false);
});

it('reads a gradient that is a later parameter before stepping that', async () => {
  const stepped = async (device: Device) => {
    const weights = [1, 2, 3].map((value) => device.tensor([value]));
    const optimizer = createOptimizer('sgdm-f32', weights, { lr: 0.5 });
    optimizer.step([weights[2], device.tensor([1]), device.tensor([1])]);
    return Promise.all(weights.map(async (each) => (await each.read())[0]));
  };
  expect(await stepped(await withLists())).toEqual([-0.5, 1.5, 2.5]);
});
