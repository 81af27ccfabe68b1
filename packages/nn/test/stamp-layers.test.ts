import { errorMetrics, normalValues, type Tensor } from '@lowbit/core';
import { smoothingFactors, Stamp, StampLinear } from '@lowbit/sequence';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { correlate } from '../../sequence/test/support.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const distance = async (actual: Tensor, expected: Tensor) =>
  errorMetrics(await actual.read(), await expected.read()).relativeL2;
/** Neighbouring tokens are alike. */
const sequences = (tokens: number, seed = 1) =>
  device.tensor(correlate(normalValues(2 * tokens * 32, { seed }), 0.98, 32), [2, tokens, 32]);
const x = sequences(256);

function mlp(seed = 0) {
  const init = new nn.Initializer(device, { seed });
  const [first, last] = [new nn.Linear(init, 32, 64), new nn.Linear(init, 64, 32)];
  first.bias?.value.write(normalValues(64, { seed }));
  return { init, first, last, model: new nn.Sequential(first, nn.gelu, last) };
}

it("a layer gives StampLinear's result, with smoothing from all the samples", async () => {
  const { model, first, last } = mlp();
  const samples = [x, sequences(7, 2)];
  const options = { weightBits: 8, featureBlock: 16, hadamardBlock: 8 } as const;
  const mixing = { transform: 'dct', highRows: 16, exemptFirst: true } as const;
  const hidden = samples.map((sample) => new nn.Sequential(first, nn.gelu).predict(sample));
  const smoothing = smoothingFactors(last.weight.value, hidden);
  const twin = new StampLinear(last.weight.value, {
    ...options,
    bias: last.bias?.value,
    smoothing,
  });
  nn.stampLayers(model, { ...options, ...mixing, samples, layers: ['layers.2'] });
  for (const [index, sample] of samples.entries()) {
    const stamp = new Stamp(device, { tokens: sample.shape[1], ...mixing });
    expect(await model.predict(sample).read()).toEqual(
      await twin.forward(hidden[index], stamp).read(),
    );
  }
});

it("the transform lowers a model's error, and a stamp of the caller's serves its length", async () => {
  const exact = mlp().model.predict(x);
  const errorOf = (options: nn.StampLayersOptions) =>
    distance(
      nn.stampLayers(mlp().model, { weightBits: 8, highRows: 32, ...options }).predict(x),
      exact,
    );
  const [haar, none] = [await errorOf({}), await errorOf({ transform: 'none' })];
  expect(haar).toBeLessThan(0.5 * none);
  const stamp = new Stamp(device, { tokens: 256, highRows: 32 });
  expect(await errorOf({ transform: 'none', stamp })).toBe(haar);
});

it('takes any length and a lone vector, and frees all', async () => {
  const inputs = [
    ...Array.from({ length: 12 }, (_, index) => sequences(1 + 9 * index)),
    device.tensor(normalValues(32, { seed: 3 })),
  ];
  const exact = inputs.map((input) => mlp().model.predict(input));
  const { liveBytes } = device.memory();
  const model = nn.stampLayers(mlp().model, { weightBits: 8, highRows: 8, samples: [x] });
  for (const [index, input] of inputs.entries()) {
    const y = model.predict(input);
    expect(y.shape).toEqual(input.shape);
    expect(await distance(y, exact[index])).toBeLessThan(0.1);
    y.dispose();
  }
  model.dispose();
  expect(device.memory().liveBytes).toBe(liveBytes);
});

it('refuses a gradient through it by name, but a later layer can learn', async () => {
  const { init, model, first } = mlp();
  const floats = await model.predict(x).read();
  nn.stampLayers(model, { layers: ['layers.0'] });
  const loss = () => nn.meanSquaredError(model.forward(x), x);
  const reason = 'layers.0 runs in STaMP, which is for inference only';
  expect(() => nn.backward(device, loss)).toThrow(reason);
  for (const parameter of first.parameters().values()) parameter.needsGradient = false;
  expect(nn.backward(device, loss).gradients.size).toBe(2);
  expect(() => nn.backward(device, () => nn.mean(model.forward(init.normal([4, 32], 1))))).toThrow(
    reason,
  );
  expect(() => nn.addLora(init, model)).toThrow(reason);
  expect(await nn.quantizeLayers(model, 'f32').predict(x).read()).toEqual(floats);
});

it('its codes go through state dicts and checkpoints', async () => {
  const stamped = (seed: number, options = {}) => nn.stampLayers(mlp(seed).model, options);
  const saved = stamped(0);
  const y = await saved.predict(x).read();
  const [loaded, resumed] = [stamped(1), stamped(2)];
  const state = await saved.stateDict();
  loaded.loadStateDict(state);
  const file = await nn.encodeCheckpoint(
    await nn.takeCheckpoint(new nn.Trainer(saved, 'sgdm-f32')),
  );
  nn.restoreCheckpoint(
    new nn.Trainer(resumed, 'sgdm-f32'),
    await nn.decodeCheckpoint(Buffer.concat(file)),
  );
  for (const model of [loaded, resumed]) expect(await model.predict(x).read()).toEqual(y);
  expect(() => stamped(1, { hadamardBlock: 8 }).loadStateDict(state)).toThrow('hadamardBlock of 8');
});

it('a refusal at a later layer changes nothing', async () => {
  const { init, first } = mlp();
  const model = new nn.Sequential(first, new nn.Linear(init, 64, 12), new nn.Linear(init, 12, 4));
  const floats = await model.predict(x).read();
  const { liveBytes } = device.memory();
  expect(() => nn.stampLayers(model, { hadamardBlock: 8, samples: [x] })).toThrow('an axis of 12');
  expect(device.memory().liveBytes).toBe(liveBytes);
  expect(await model.predict(x).read()).toEqual(floats);
});
