import { normalValues } from '@lowbit/core';
import { readSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
import * as nn from '@lowbit/nn';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { parseJson } from '../src/config.ts';
import { Decoder } from '../src/decoder.ts';
import { buildModel, type LanguageModel, loadModel, saveModel } from '../src/index.ts';
import { scratch, tinyConfigs, writeTinyModel } from './tiny-models.ts';
import { decodedLogits, distance, hasVectors, vectorFolder } from './vectors.ts';

const [device, newFolder] = [await testDevice(), scratch()];
const tokens = [5, 99, 3, 200, 7, 41, 18, 250, 1, 77, 30];
const idsOf = (list: number[]) => device.tensor(list, [1, list.length], 'i32');
const ids = idsOf(tokens);

/** Its biases and norms have values that matter. */
function modelOf(changes = {}): LanguageModel {
  const model = buildModel(device, { ...tinyConfigs.mamba2, ...changes }) as LanguageModel;
  [...model.parameters()].forEach(([name, { shape, value }], seed) => {
    const mean = name.endsWith('.weight') ? 1 : 0;
    if (shape.length === 1)
      value.write(normalValues(value.length, { seed }, 0.3).map((each) => mean + each));
  });
  return model;
}

/** The logits of `tokens`, which a cache takes in parts that end at `ends`. */
async function inParts(model: LanguageModel, ends: number[]) {
  const cache = nn.attachKvCache(model, { capacity: tokens.length });
  const logits = [];
  for (const end of ends)
    logits.push(...(await model.predict(idsOf(tokens.slice(cache.length, end))).read()));
  cache.dispose();
  return logits;
}

const unusual = {
  ...{ use_bias: true, use_conv_bias: false },
  ...{ layer_norm_epsilon: 0.1, time_step_limit: [0.1, 0.3] },
};

it.each([{}, { conv_kernel: 1 }, unusual])(
  'decodes as it reads a whole text: %j',
  async (changes) => {
    const model = modelOf(changes);
    const whole = await model.predict(ids).read();
    expect(distance(await inParts(model, [2, 3, 9, 11]), whole)).toBeLessThan(1e-5);
    const both = [...tokens, ...tokens.toReversed()];
    const batched = await model.predict(device.tensor(both, [2, tokens.length], 'i32')).read();
    expect(distance(await decodedLogits(model, both, 2), batched)).toBeLessThan(1e-5);
  },
);

it('replays its steps on a state of constant size, which can only start again', async () => {
  const model = modelOf();
  const { liveBytes } = device.memory();
  const predictNext = vi.spyOn(model, 'predictNext');
  const decoder = new Decoder(model, { capacity: 2 ** 40 });
  const first = await decoder.next([tokens[0]]).read();
  for (const id of tokens) decoder.next([id]);
  expect(predictNext.mock.calls.length).toBeLessThanOrEqual(4);
  // Two blocks, each with 3 tokens of 96 channels and 4 heads of 16 by 8.
  expect(decoder.cache).toMatchObject({ length: 12, bytes: 2 * 4 * (3 * 96 + 4 * 16 * 8) });
  expect(() => decoder.cache.truncate(5)).toThrow('cannot go back to 5 tokens');
  decoder.cache.truncate(0);
  expect(await decoder.next([tokens[0]]).read()).toEqual(first);
  decoder.dispose();
  expect(device.memory().liveBytes).toBe(liveBytes);
});

it('refuses what its cache cannot do, and leaves that as it was', async () => {
  const model = modelOf();
  expect(() => nn.attachKvCache(model, { capacity: 4, method: 'sage-b' })).toThrow('for attention');
  const cache = nn.attachKvCache(model, { capacity: 4 });
  expect(() => model.predict(ids)).toThrow('no room for 11 more');
  expect(() => model.predict(device.zeros([2, 1], 'i32'))).toThrow('a batch of 1, not 2');
  expect(() => nn.backward(device, () => model.loss(idsOf([1]), idsOf([2])))).toThrow(
    'cannot train',
  );
  await expect(nn.calibrateMamba2(model, [ids])).rejects.toThrow('has a cache');
  expect(cache.length).toBe(0);
});

it('has no dropout to set, and adapts only the projections that PEFT does', () => {
  expect(() => buildModel(device, tinyConfigs.mamba2, { dropout: 0.1 })).toThrow('has no dropout');
  expect(modelOf().projections).toEqual([0, 1].map((index) => `layers.${index}.mixer.in_proj`));
});

it('reads the bare Infinity and the name of the table that older checkpoints have', async () => {
  const folder = await writeTinyModel(device, newFolder(), tinyConfigs.mamba2);
  const expected = await (await loadModel(device, folder)).predict(ids).read();
  const [config, out] = [join(folder, 'config.json'), newFolder()];
  const limit = '{ "time_step_limit": [0.0, Infinity],';
  writeFileSync(config, readFileSync(config, 'utf8').replace('{', limit));
  const { 'backbone.embeddings.weight': table, ...rest } = (await readSafetensors(folder)).tensors;
  await writeSafetensors(join(folder, 'model.safetensors'), {
    ...rest,
    'backbone.embedding.weight': table,
  });
  await saveModel(await loadModel(device, folder), out);
  expect(await (await loadModel(device, out)).predict(ids).read()).toEqual(expected);
  expect(readFileSync(join(out, 'config.json'), 'utf8').replace(/\s/g, '')).toContain(
    '"time_step_limit":[0.0,{"__float__":"Infinity"}]',
  );
  expect(parseJson(String.raw`{"a": "\"[Infinity]\\", "b": Infinity}`, 'a file')).toEqual({
    a: '"[Infinity]\\',
    b: { __float__: 'Infinity' },
  });
});

describe('under SSDi8', () => {
  it.each(['i8', 'i8-inputs', 'f32'] as const)(
    'the scan %s keeps biases and limits, and goes on from a cache',
    async (scan) => {
      const model = modelOf(unusual);
      const exact = await model.predict(ids).read();
      await nn.quantizeMamba2(model, await nn.calibrateMamba2(model, [ids], { scan }));
      const whole = await model.predict(ids).read();
      expect(distance(whole, exact)).toBeGreaterThan(1e-3);
      expect(distance(whole, exact)).toBeLessThan(0.02);
      expect(distance(await inParts(model, [4, 8, 11]), whole)).toBeLessThan(1e-5);
      // A lone token is scanned in f32.
      expect(distance(await decodedLogits(model, tokens, 1), exact)).toBeLessThan(0.02);
    },
  );

  it.each([{ layer_norm_epsilon: 1e-5 }, { time_step_limit: null }])(
    'that tolerance would show a block without its constants: %j',
    async (changes) => {
      const [own, other] = [unusual, { ...unusual, ...changes }].map((config) =>
        modelOf(config).predict(ids),
      );
      expect(distance(await other.read(), await own.read())).toBeGreaterThan(0.04);
    },
  );

  it('each block is corrected on the outputs of the corrected ones before it', async () => {
    const model = modelOf();
    const embedded = model.tokens.predict(ids);
    const stack = await nn.calibrateMamba2(new nn.Sequential(...model.blocks), [embedded]);
    expect((await nn.calibrateMamba2(model, [ids])).metadata).toEqual(stack.metadata);
  });

  it.skipIf(!hasVectors)("it stays near transformers' logits", async () => {
    const model = await loadModel(device, vectorFolder('mamba2'));
    const { tensors } = await readSafetensors(join(vectorFolder('mamba2'), 'expected.safetensors'));
    const [given, expected] = [device.upload(tensors.input_ids), device.upload(tensors.logits)];
    await nn.quantizeMamba2(model, await nn.calibrateMamba2(model, [given]));
    const error = distance(await model.predict(given).read(), await expected.read());
    expect(error).toBeGreaterThan(1e-3);
    expect(error).toBeLessThan(0.05);
  });
});
