import { dispose, type Tensor, tensorsIn } from '@lowbit/core';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { calibrateKlt, Mamba2, Ssd, Stamp, StampKvCache } from '../src/index.ts';
import { blockInput, blockWeights, heads, scanInputs, sizes } from './small-layers.ts';
import { distance, normal } from './support.ts';

const device = await testDevice();
const newSsd = () => new Ssd(device, { ...heads, ...sizes });
const newModel = (groups = sizes.groups) =>
  device.scope(() => new Mamba2(device, [blockWeights(device, groups)], { ...sizes, groups }));

describe('a calibration of version 1 loads', () => {
  const read = (name: string) =>
    readSafetensors(
      fileURLToPath(new URL(`fixtures/calibration-1/${name}.safetensors`, import.meta.url)),
    );

  test('into Ssd', async () => {
    const [loaded, fresh, inputs] = [newSsd(), newSsd(), scanInputs(device)];
    loaded.load(await read('ssd'));
    await fresh.calibrate([inputs]);
    expect(await distance(loaded.scan(inputs).y, fresh.scan(inputs).y)).toBeLessThan(1e-3);
  });

  test.each([1, 2])('into Mamba2 with %i groups', async (groups) => {
    const [model, u] = [newModel(groups), blockInput(device)];
    model.load(await read(`mamba2-groups-${groups}`));
    const error = await distance(model.forward(u), model.forward(u, { precision: 'f32' }));
    expect(error).toBeGreaterThan(0);
    expect(error).toBeLessThan(0.1);
  });
});

function spoil(value: unknown): void {
  for (const tensor of tensorsIn(value)) tensor.write(new Float32Array(tensor.length).fill(NaN));
  dispose(value);
}

describe.each([
  ['Ssd', newSsd, scanInputs],
  ['Mamba2', newModel, blockInput],
] as const)('%s', (_, newLayer, newSample) => {
  const calibrate = (layer: Ssd | Mamba2, samples: unknown[], options = {}) =>
    layer.calibrate(samples as never, options);
  const run = (layer: Ssd | Mamba2): Tensor =>
    layer instanceof Ssd ? layer.scan(scanInputs(device)).y : layer.forward(blockInput(device));

  test('calibrates on all that it had at the call', async () => {
    const expected = await calibrate(newLayer(), [newSample(device), newSample(device)]);
    const { liveBytes } = device.memory();
    const layer = newLayer();
    const options = { runningStates: true, scaleAxes: 'head-channel' };
    const [pending] = device.scope(() => {
      const samples = [newSample(device), newSample(device)];
      const calibrating = calibrate(layer, samples, options);
      spoil(samples.splice(0));
      return [calibrating];
    });
    Object.assign(options, { runningStates: false, scaleAxes: 'none' });
    dispose(layer);
    expect(await pending).toEqual(expected);
    expect(device.memory().liveBytes).toBe(liveBytes);
    expect(() => layer.load(expected)).toThrow(expect.objectContaining({ code: 'disposed' }));
  });

  test('keeps a calibration that was loaded while another was being made', async () => {
    const [layer, other] = [newLayer(), newLayer()];
    const coarse = await calibrate(other, [newSample(device)], { scaleAxes: 'none' });
    const pending = calibrate(layer, [newSample(device)]);
    layer.load(coarse);
    expect(await pending).not.toEqual(coarse);
    expect(await distance(run(layer), run(other))).toBe(0);
  });

  test('is as it was after a calibration fails', async () => {
    const [layer, good, bad] = [newLayer(), newSample(device), newSample(device)];
    await calibrate(layer, [good]);
    const before = run(layer);
    for (const tensor of tensorsIn(bad)) tensor.write(new Float32Array(tensor.length).fill(NaN));
    const { liveBytes } = device.memory();
    await expect(calibrate(layer, [good, bad])).rejects.toThrow('NaN or infinity');
    expect(device.memory().liveBytes).toBe(liveBytes);
    expect(await distance(run(layer), before)).toBe(0);
  });
});

test('analyze and calibrateKlt act on what they had at the call', async () => {
  const [ssd, inputs] = [newSsd(), scanInputs(device)];
  await ssd.calibrate([inputs]);
  const expected = await ssd.analyze(inputs);
  const basis = await calibrateKlt([inputs.dt]);
  const pending = device.scope(() => [ssd.analyze(inputs), calibrateKlt([inputs.dt])] as const);
  spoil(inputs);
  ssd.dispose();
  const [analysis, laterBasis] = await Promise.all(pending);
  expect(await distance(analysis.y, expected.y)).toBe(0);
  expect(analysis.clipped).toEqual(expected.clipped);
  expect(laterBasis).toEqual(basis);
});

test('a StampKvCache is as it was after an append fails, and takes none once disposed', () => {
  const prompt = normal(device, [1, 1, 4, 8], 1);
  const cache = new StampKvCache(new Stamp(device, { tokens: 4 }), prompt, prompt);
  const narrow = normal(device, [1, 1, 4, 4], 2);
  const { liveBytes } = device.memory();
  expect(() => cache.append(prompt, narrow)).toThrow('v must be [1, 1, 4, 8]');
  expect([cache.length, device.memory().liveBytes]).toEqual([4, liveBytes]);
  cache.dispose();
  expect(() => cache.append(prompt, prompt)).toThrow('disposed');
});
