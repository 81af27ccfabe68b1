import { errorMetrics, normalValues } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const x = device.tensor(normalValues(96, { seed: 1 }), [2, 6, 8]);
const modelOf = () => new nn.Sequential(new nn.RmsNorm(init, 8), new nn.SelfAttention(init, 8));
const learnedOf = (model: nn.Module) =>
  [...model.parameters()].filter(([, { needsGradient }]) => needsGradient).map(([name]) => name);

it('adds alpha / rank times the product of its factors', async () => {
  const layer = nn.addLora(init, new nn.Linear(init, 2, 2), { rank: 1, alpha: 3 });
  layer.weight.value.write([1, 0, 0, 1]);
  layer.lora?.down.value.write([1, 2]);
  layer.lora?.up.value.write([1, -1]);
  expect([...(await layer.predict(device.tensor([1, 2])).read())]).toEqual([16, -13]);
  expect([...(await nn.mergeLora(layer).weight.value.read())]).toEqual([4, 6, -3, -5]);
});

it('changes nothing at first, learns only the adapters, and merges to the same output', async () => {
  const model = modelOf();
  const before = await model.predict(x).read();
  nn.addLora(init, model, { rank: 2, layers: ['layers.1.value'] });
  expect(await model.predict(x).read()).toEqual(before);
  expect(learnedOf(model)).toEqual(['layers.1.value.lora.down', 'layers.1.value.lora.up']);
  const trainer = new nn.Trainer(model, 'adamw-f32', { lr: 0.02 });
  const losses: number[] = [];
  for (let step = 0; step < 20; step++) {
    await trainer.step(() => nn.meanSquaredError(model.forward(x), x));
    losses.push(await trainer.takeLoss());
  }
  expect(losses[19]).toBeLessThan(0.9 * losses[0]);
  const adapted = await model.predict(x).read();
  const merged = await nn.mergeLora(model).predict(x).read();
  expect(errorMetrics(merged, adapted).relativeL1).toBeLessThan(1e-5);
  expect([...model.parameters().keys()]).toEqual([...modelOf().parameters().keys()]);
});

it('learns beside a recipe, and a second call leaves earlier adapters learning', async () => {
  const model = nn.quantizeLayers(modelOf(), 'psq', { ends: true });
  for (const name of ['query', 'output']) nn.addLora(init, model, { layers: [`layers.1.${name}`] });
  const { gradients } = nn.backward(device, () => nn.mean(model.forward(x)));
  expect([gradients.size, learnedOf(model).length]).toEqual([4, 4]);
});

it('the ternary optimizer learns the same adapters', async () => {
  const layer = nn.addLora(init, new nn.Linear(init, 8, 8), { rank: 4, alpha: 1 });
  const trainer = new nn.Trainer(layer, 'ternary', { lr: 0.1, lrDecay: 0, beta1: 0.5 });
  const losses: number[] = [];
  for (let step = 0; step < 30; step++) {
    await trainer.step(() => nn.meanSquaredError(layer.forward(x), x));
    losses.push(await trainer.takeLoss());
  }
  expect([layer.weight.stored.kind, layer.lora?.up.stored.kind]).toEqual(['f32', 'integer']);
  expect(losses[29]).toBeLessThan(0.9 * losses[0]);
});

it('a refusal leaves the model as it was', () => {
  const model = new nn.Sequential(new nn.Linear(init, 8, 8), new nn.Linear(init, 8, 2));
  expect(() => nn.addLora(init, model, { rank: 4 })).toThrow('the rank for a layer [2, 8]');
  expect(() => nn.addLora(init, model, { layers: ['layer.1'] })).toThrow('nearest is layers.1');
  expect(() => nn.addLora(init, new nn.RmsNorm(init, 2))).toThrow('needs a Linear');
  expect([learnedOf(model).length, model.parameters().size]).toEqual([4, 4]);
  expect(() => nn.addLora(init, nn.addLora(init, model))).toThrow('has an adapter already');
});

it('does not merge into weights that an embedding shares', () => {
  const [table, head] = [new nn.Embedding(init, 4, 4), new nn.Linear(init, 4, 4)];
  const model = new nn.Sequential(table, Object.assign(head, { weight: table.weight }));
  expect(() => nn.mergeLora(nn.addLora(init, model))).toThrow('shares its weights');
});
