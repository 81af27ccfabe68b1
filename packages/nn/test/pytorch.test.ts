// Losses and gradients against PyTorch's, which fixtures/pytorch/make.py wrote.
import { cast, errorMetrics, type Tensor } from '@lowbit/core';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

interface Case {
  loss: number;
  inputs: Record<string, Record<'shape' | 'values' | 'gradient', number[]>>;
}

const device = await testDevice();
const init = new nn.Initializer(device, { empty: true });
const vectors = new URL('fixtures/pytorch/vectors.json', import.meta.url);
const cases = JSON.parse(readFileSync(vectors, 'utf8')) as Record<string, Case>;
const indices = (...values: number[]) => device.tensor(values, undefined, 'i32');

const losses: Record<string, (inputs: Record<string, nn.Parameter>) => nn.Variable> = {
  head({ table, bias }) {
    const layer = Object.assign(new nn.Embedding(init, 5, 3), { weight: table });
    const [ids, labels] = [indices(2, 0, 2, 4, 1), indices(0, -100, 4, 4, 3)];
    return nn.linearCrossEntropy(layer.forward(ids), table, labels, { bias, chunkRows: 2 });
  },
  indexing({ a, b, target }) {
    const joined = nn.concat([nn.slice(a, 1, 1, 3), b, a], 1);
    return nn.meanSquaredError(nn.tanh(nn.gather(joined, indices(6, 0, 4, 0, 2), 1)), target);
  },
  lora({ x, weight, down, up, target }) {
    const layer = nn.addLora(init, new nn.Linear(init, 4, 3, { bias: false }), {
      rank: 2,
      alpha: 3,
    });
    Object.assign(layer.lora as nn.Lora, { down, up });
    return nn.meanSquaredError(Object.assign(layer, { weight }).forward(x), target);
  },
};

describe.each(['f32', 'bf16'] as const)('with parameters in %s', (type) => {
  it.each(Object.keys(losses))('%s', async (name) => {
    const { loss: expected, inputs } = cases[name];
    const parameters: Record<string, nn.Parameter> = {};
    for (const [key, { values, shape }] of Object.entries(inputs)) {
      const tensor = device.tensor(values, shape);
      parameters[key] = new nn.Parameter(type === 'f32' ? tensor : cast(tensor, type));
      parameters[key].needsGradient = true;
    }
    const { loss, gradients } = nn.backward(device, () => losses[name](parameters));
    expect((await loss.read())[0] / expected).toBeCloseTo(1, 5);
    for (const [key, { gradient }] of Object.entries(inputs)) {
      const actual = await (gradients.get(parameters[key]) as Tensor).read();
      expect(errorMetrics(actual, gradient).relativeL1, key).toBeLessThan(1e-5);
    }
  });
});
