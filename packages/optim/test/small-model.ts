import { type Device, elementCount, normalValues, StoredWeights, type Tensor } from '@lowbit/core';
import { createHash } from 'node:crypto';
import {
  createOptimizer,
  type Optimizer,
  type OptimizerName,
  type OptimizerOptions,
  type Parameter,
  readStateDict,
  storeWeights,
} from '../src/index.ts';
import { evaluate } from './helpers.ts';

const shapes = { weight: [70, 67], bias: [70] };
type Part = keyof typeof shapes;

/** A matrix that every method quantizes and a vector that most exempt, with seeded gradients. */
export function smallModel(
  device: Device,
  name: OptimizerName,
  options: OptimizerOptions = {},
  store = (start: Tensor): Parameter => storeWeights(name, start),
) {
  const gradients = (seed: number, poisoned?: Part, value = NaN) =>
    Object.entries(shapes).map(([part, shape], stream) => {
      const values = normalValues(elementCount(shape), { seed, stream });
      return device.tensor(part === poisoned ? values.with(5, value) : values, shape);
    });
  const [weight, bias] = gradients(0).map((start) => store(start));
  const optimizer = createOptimizer(name, { weight, bias }, options);
  return {
    weight,
    bias,
    optimizer,
    gradients,
    train: (...seeds: number[]) =>
      seeds.forEach((seed) => device.scope(() => optimizer.step(gradients(seed)))),
    poison: (part: Part, value: number) =>
      device.scope(() => optimizer.step(gradients(9, part, value))),
    saved: () => readStateDict(optimizer.stateDict()),
    values: () => evaluate(device, () => StoredWeights.of(weight).masterValues()),
  };
}

/** The saved tensors, but for `left`, as digests, which compare quickly and print briefly. */
export async function digestsOf(optimizer: Optimizer, ...left: string[]) {
  const { tensors } = await readStateDict(optimizer.stateDict());
  return Object.fromEntries(
    Object.entries(tensors)
      .filter(([name]) => !left.includes(name))
      .map(([name, { bytes }]) => [name, createHash('sha1').update(bytes).digest('hex')]),
  );
}
