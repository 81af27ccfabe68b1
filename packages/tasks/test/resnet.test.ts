import { normalValues } from '@lowbit/core';
import type { Params } from '@lowbit/core/params';
import { Initializer, L1BatchNorm } from '@lowbit/nn';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { augmentImages } from '../src/data/augment.ts';
import { loadSamples } from '../src/data/samples.ts';
import { tasks } from '../src/index.ts';
import { planOf } from '../src/train/plan.ts';
import { type RunOptions, type RunResult, runTraining } from '../src/train/run.ts';

const device = await testDevice();
const data = mkdtempSync(join(tmpdir(), 'lowbit-resnet-'));
afterAll(() => rmSync(data, { recursive: true }));

// CIFAR-10's format. An image of class 0, 1 or 2 is noise with more red, green or blue.
for (const [name, count] of Object.entries({ data_batch_1: 48, test_batch: 12 })) {
  const records = Array.from({ length: count }, (_, step) => {
    const noise = normalValues(3072, { seed: count, step }, 20);
    const pixels = noise.map((value, at) => value + (at >> 10 === step % 3 ? 150 : 100));
    return Buffer.from([step % 3, ...pixels]);
  });
  writeFileSync(join(data, `${name}.bin`), Buffer.concat(records));
}

const small = { depth: 8, width: 4, stride: 8, batch: 12 };
const train = async (set: Params, options: Partial<RunOptions> = {}) =>
  (await runTraining(device, {
    task: 'resnet',
    data,
    steps: 2,
    ...options,
    set: { ...small, ...set },
  })) as RunResult;

async function modelOf(method: string, set: Params) {
  const { settings } = planOf({ task: 'resnet', data, method, set: { ...small, ...set } });
  const init = new Initializer(device, { seed: 7 });
  return (await tasks.resnet.prepare({ path: data, init, settings, method })).model;
}

it('learns, and hands all but its last layer to a later run', async () => {
  const from = join(data, 'run.safetensors');
  expect((await train({ augment: true }, { steps: 40, checkpoint: from })).valAccuracy).toBe(1);
  const saved = (await readSafetensors(from)).tensors;
  const { tensors } = await (await modelOf('f32', { from, classes: '1-2' })).stateDict();
  const changed = Object.keys(tensors).filter(
    (name) => Buffer.compare(tensors[name].bytes, saved[name].bytes) !== 0,
  );
  expect(changed).toEqual(['layers.10.weight', 'layers.10.bias']);
  expect(tensors).toHaveProperty(['layers.1/variance']);
  await expect(train({ from, width: 8 })).rejects.toThrow(/run.safetensors does not fit: layers/);
  await expect(train({ from, depth: 14 })).rejects.toThrow('it lacks the tensor');
});

it('keeps a range of classes', async () => {
  const [all, some] = [await loadSamples(data, ''), await loadSamples(data, '', '1-2')];
  expect(some.classes).toEqual(['1', '2']);
  expect([some.training.length, some.validation.length]).toEqual([32, 8]);
  expect([...some.labels.subarray(0, 3)]).toEqual([0, 1, 0]);
  expect(some.values.subarray(2 * 3072, 3 * 3072)).toEqual(all.values.subarray(4 * 3072, 5 * 3072));
});

it('augments by every shift of up to an eighth, mirrored or not', () => {
  const images = new Uint8Array(300 * 128);
  for (let start = 0; start < images.length; start += 128) images.set([5, 6], start + 2 * (24 + 1));
  augmentImages(images, [8, 8, 2], { seed: 1 });
  const places = [...images.keys()].filter((at) => images[at] === 5 && images[at + 1] === 6);
  expect(places).toHaveLength(300);
  expect(new Set(places.map((at) => (at % 128) / 2))).toEqual(
    new Set([2, 3, 4].flatMap((row) => [0, 1, 2, 5, 6, 7].map((column) => 8 * row + column))),
  );
});

it.each([
  ['shiftquant', 'auto', 7],
  ['shiftquant', 'batch', 0],
  ['psq', 'auto', 0],
  ['f32', 'l1', 7],
])('%s with norm=%s has %i L1 norms', async (method, norm, count) => {
  const modules = [...(await modelOf(method, { norm })).modules().values()];
  expect(modules.filter((module) => module instanceof L1BatchNorm)).toHaveLength(count);
});

it("gives a method its own options, and reports AMPA's saving", async () => {
  const result = await train({ 'method.ladder': '[6]' }, { method: 'ampa' });
  expect(result).toMatchObject({ bitOpsSaved: 0.4375, meanWeightBits: 6 });
  const stateBytes = async (set: Params) =>
    (await train(set, { method: 'daint8' })).recipeStateBytes;
  expect(await stateBytes({ 'method.perChannel': 'false' })).toBe(6 * 4);
  expect(await stateBytes({})).toBe(2 * (4 + 8 + 16) * 4);
});

it.each<[string, Params, RegExp]>([
  ['f32', { depth: 18 }, /depth must be 6n \+ 2/],
  ['f32', { classes: '2-3' }, /classes must be a range of two or more within 0-2/],
  ['f32', { 'method.interval': 1 }, /f32 has no options, so it cannot take interval/],
  ['lbt', { 'method.intervall': 1 }, /intervall/],
  ['lbt', { 'method.bits': 6 }, /bits is a setting of its own/],
])('refuses %s with %o', async (method, set, reason) => {
  await expect(train(set, { method })).rejects.toThrow(reason);
});

it('a task without recipes has no options for one', () => {
  expect(() => planOf({ task: 'gcn', data, set: { 'method.groups': 1 } })).toThrow('a setting of');
});
