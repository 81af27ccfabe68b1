// Recipes in attention, embeddings, recurrent layers and layers with ternary weights.
import { errorMetrics, normalValues, type Tensor } from '@lowbit/core';
import { hqLss, shiftQuant, ternaryQat } from '@lowbit/fqt';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const normal = (seed: number, ...shape: number[]) =>
  device.tensor(
    normalValues(
      shape.reduce((a, b) => a * b),
      { seed },
    ),
    shape,
  );

/** The output, and then the gradient of each parameter. */
async function passOf(model: nn.Module, x: Tensor) {
  const y = model.predict(x);
  const { gradients } = nn.backward(device, () =>
    nn.mean(nn.mul(model.forward(x), normal(9, ...y.shape))),
  );
  const inOrder = [...model.parameters().values()].map((each) => gradients.get(each) as Tensor);
  return Promise.all([y, ...inOrder].map((tensor) => tensor.read()));
}

describe('attention under HQ + LSS', () => {
  it.each(['scores', 'both'] as const)('with %s stays near f32', async (attention) => {
    const model = new nn.SelfAttention(init, 32, { heads: 2, causal: true });
    const x = normal(1, 3, 12, 32);
    const exact = await passOf(model, x);
    const layers = { query: 'f32', key: 'f32', value: 'f32', output: 'f32' };
    nn.quantizeLayers(model, hqLss({ gradient: 'nonzero' }), { attention, layers });
    expect(nn.quantizersOf(model)).toHaveLength(attention === 'both' ? 2 : 1);
    (await passOf(model, x)).forEach((values, index) => {
      const { cosine, relativeL2 } = errorMetrics(values, exact[index]);
      expect(cosine).toBeGreaterThan(0.85);
      expect(relativeL2).toBeGreaterThan(0.01);
    });
  });

  it('learns with 4-bit embeddings, at any batch size, and resumes bit for bit', async () => {
    const before = device.memory().liveBytes;
    const [first, second] = [0, 7].map((seed) => {
      const shape = { vocabulary: 5, context: 4, width: 16, depth: 1, heads: 2 };
      const model = new nn.Gpt(new nn.Initializer(device, { seed }), shape);
      const options = { attention: 'both', embeddings: { coldSteps: 3 } } as const;
      nn.quantizeLayers(model, hqLss({ coldSteps: 3 }), options);
      return new nn.Trainer(model, 'adamw-f32', { lr: 0.03 });
    });
    const counting = (batch: number, from: number) =>
      device.tensor(
        Array.from({ length: 4 * batch }, (_, i) => (from + i) % 5),
        [batch, 4],
        'i32',
      );
    async function trainTo(trainer: nn.Trainer, steps: number) {
      while (trainer.steps < steps) {
        const batch = 4 + (trainer.steps % 2);
        await trainer.step(() =>
          nn.crossEntropy(trainer.model.forward(counting(batch, 0)), counting(batch, 1)),
        );
      }
      return trainer.takeLoss();
    }
    const start = await trainTo(first, 2);
    await trainTo(first, 12);
    nn.restoreCheckpoint(second, await nn.takeCheckpoint(first));
    expect(await trainTo(first, 14)).toBeLessThan(start / 4);
    await trainTo(second, 14);
    const saved = await nn.takeCheckpoint(first);
    expect(await nn.takeCheckpoint(second)).toEqual(saved);
    expect(saved.tensors['blocks.layers.0.layers.1.mixing/xStep'].shape).toEqual([2, 1, 1]);
    for (const trainer of [first, second]) {
      trainer.dispose();
      trainer.model.dispose();
    }
    expect(device.memory().liveBytes).toBe(before);
  });

  it('hides later tokens once its steps are learned, unless it takes both products', async () => {
    const x = normal(1, 1, 8, 16);
    const changed = device.tensor(Float32Array.from(await x.read()).fill(1, 7 * 16), x.shape);
    for (const attention of ['scores', 'both'] as const) {
      const model = new nn.SelfAttention(init, 16, { causal: true });
      await passOf(nn.quantizeLayers(model, hqLss({ coldSteps: 0 }), { attention }), x);
      const [before, after] = await Promise.all(
        [x, changed].map(async (input) => (await model.predict(input).read()).slice(0, 7 * 16)),
      );
      expect(errorMetrics(after, before).relativeL2 > 0).toBe(attention === 'both');
    }
  });

  it('is refused for a recipe with no batched form', () => {
    const model = new nn.SelfAttention(init, 8);
    expect(() => nn.quantizeLayers(model, 'psq', { attention: 'both' })).toThrow('no batched form');
    expect(nn.quantizersOf(model)).toEqual([]);
  });
});

it('an embedding rounds to 15 values, passes gradients inside them, and learns its step', async () => {
  const table = new nn.Embedding(init, 2, 2);
  table.weight.value.write([0.26, -0.12, 0.9, 0.04]);
  table.useLsq({ coldSteps: 0, stepRate: 0.1 });
  const step = table.quantized?.state.tensors.step as Tensor;
  step.write([0.1]);
  const rows = device.tensor([0, 1, 0], [3], 'i32');
  const near = (values: number[]) => Float32Array.from(values, Math.fround);
  expect(
    errorMetrics(await table.predict(rows).read(), near([0.3, -0.1, 0.7, 0, 0.3, -0.1])).relativeL2,
  ).toBeLessThan(1e-6);
  const { gradients } = nn.backward(device, () => nn.mul(nn.mean(table.forward(rows)), 6));
  expect([...((await gradients.get(table.weight)?.read()) ?? [])]).toEqual([2, 2, 0, 1]);
  // The slopes add up to 2 * (0.4 + 0.2) + 7 - 0.4, and Adam's first move is its whole rate.
  const [mean] = (await table.quantized?.state.tensors['step.mean'].read()) ?? [];
  expect(mean).toBeCloseTo((0.1 * 7.8) / Math.sqrt(7 * 6), 4);
  expect((await step.read())[0]).toBeCloseTo(0.09, 6);
});

describe('a GRU', () => {
  it('follows its equations', async () => {
    const model = new nn.Gru(init, 1, 1);
    model.input.weight.value.write([0.5, -1, 2]);
    model.recurrent.weight.value.write([1, 0.3, -0.7]);
    model.recurrent.bias?.value.write([0, 0, 0.2]);
    const [tokens, logistic] = [[1, -0.5, 0.25], (x: number) => 1 / (1 + Math.exp(-x))];
    let h = 0;
    const expected = tokens.map((x) => {
      const [reset, update] = [logistic(0.5 * x + h), logistic(0.3 * h - x)];
      h = (1 - update) * Math.tanh(2 * x + reset * (0.2 - 0.7 * h)) + update * h;
      return expect.closeTo(h, 5);
    });
    expect([...(await model.predict(device.tensor(tokens, [1, 3, 1])).read())]).toEqual(expected);
  });

  it('under ShiftQuant nears f32 as the bits grow, through all its tokens', async () => {
    const [model, x] = [new nn.Gru(init, 8, 16), normal(2, 4, 7, 8)];
    const exact = await passOf(model, x);
    for (const [bits, limit] of [
      [8, 0.03],
      [4, 0.5],
    ]) {
      nn.quantizeLayers(model, shiftQuant({ bits }), { ends: true });
      const errors = (await passOf(model, x)).map(
        (values, index) => errorMetrics(values, exact[index]).relativeL2,
      );
      expect(Math.max(...errors)).toBeLessThan(limit);
      expect(Math.max(...errors)).toBeGreaterThan(limit / 10);
    }
  });
});

it('ternary weights meet 8-bit activations, and lose nothing themselves', async () => {
  const [layer, x] = [new nn.Linear(init, 40, 24), normal(3, 16, 40)];
  new nn.Trainer(layer, 'ternary');
  const exact = await passOf(layer, x);
  nn.quantizeLayers(layer, ternaryQat(), { ends: true });
  const [y, dw] = (await passOf(layer, x)).map(
    (values, index) => errorMetrics(values, exact[index]).relativeL2,
  );
  // Both err only by the rounding of the inputs: a step of about 3.3 / 127, over the root of 12.
  for (const error of [y, dw]) expect(Math.abs(error - 0.0075)).toBeLessThan(0.003);
});
