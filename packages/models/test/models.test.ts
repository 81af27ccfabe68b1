import { readSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
import * as nn from '@lowbit/nn';
import { cpSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  buildModel,
  type LanguageModel,
  loadModel,
  loadTokenizer,
  type Model,
  saveAdapter,
  saveModel,
} from '../src/index.ts';
import { endId, scratch, startId, tinyConfigs, writeJson, writeTinyModel } from './tiny-models.ts';
import { distance } from './vectors.ts';

const [device, newFolder] = [await testDevice(), scratch()];
const kinds = ['gpt2', 'llama', 'bert', 'mamba2'] as const;
const folders = { gpt2: '', llama: '', bert: '', mamba2: '' };
for (const kind of kinds)
  folders[kind] = await writeTinyModel(device, newFolder(), tinyConfigs[kind]);

const tokens = [5, 99, 3, 200, 7, 41];
const idsOf = (list: number[]) => device.tensor(list, [1, list.length], 'i32');
const ids = idsOf(tokens);
const logitsOf = (model: Model) => model.predict(ids).read();

function copyOf(folder: string, file: string, changes: object): string {
  const copy = newFolder();
  cpSync(folder, copy, { recursive: true });
  writeJson(join(copy, file), {
    ...JSON.parse(readFileSync(join(folder, file), 'utf8')),
    ...changes,
  });
  return copy;
}

async function withTrainedAdapter(folder: string, layers?: string[]): Promise<Model> {
  const model = await loadModel(device, folder);
  nn.addLora(new nn.Initializer(device), model, {
    rank: 2,
    alpha: 3,
    layers: layers ?? model.projections,
  });
  const labels = model.kind === 'classifier' ? device.tensor([1], [1], 'i32') : ids;
  await new nn.Trainer(model, 'adamw-f32', { lr: 0.05 }).step(() => model.loss(ids, labels));
  return model;
}

describe.each(kinds)('%s', (kind) => {
  const folder = folders[kind];

  it.each([
    ['f32', 0],
    ['f16', 5e-3],
    ['bf16', 4e-2],
  ] as const)('comes back from %s files, with its tokenizer', async (dtype, tolerance) => {
    const [model, out] = [await loadModel(device, folder), newFolder()];
    await saveModel(model, out, { dtype });
    const { tensors } = await readSafetensors(join(out, 'model.safetensors'));
    expect(new Set(Object.values(tensors).map((tensor) => tensor.dtype))).toEqual(new Set([dtype]));
    const again = await loadModel(device, out);
    expect(distance(await logitsOf(again), await logitsOf(model))).toBeLessThanOrEqual(tolerance);
    expect((await loadTokenizer(out)).eosId).toBe(endId);
  });

  it('loads straight into int8, and frees all that it took', async () => {
    const exact = await logitsOf(await loadModel(device, folder));
    const before = device.memory().liveBytes;
    const model = await loadModel(device, folder, { weights: 'int8' });
    expect(device.memory().liveBytes - before).toBeLessThan(2.2 * model.parameterCount);
    const logits = model.predict(ids);
    expect(distance(await logits.read(), exact)).toBeLessThan(0.06);
    logits.dispose();
    model.dispose();
    expect(device.memory().liveBytes).toBe(before);
  });

  it('saves an adapter that loads alone, on its base, or merged', async () => {
    const [model, adapter, merged] = [await withTrainedAdapter(folder), newFolder(), newFolder()];
    const expected = await logitsOf(model);
    expect(distance(await logitsOf(await loadModel(device, folder)), expected)).toBeGreaterThan(
      0.05,
    );
    await saveAdapter(model, adapter);
    await saveModel(model, merged);
    expect(await logitsOf(await loadModel(device, adapter))).toEqual(expected);
    expect(await logitsOf(await loadModel(device, folder, { adapter }))).toEqual(expected);
    expect(distance(await logitsOf(await loadModel(device, merged)), expected)).toBeLessThan(1e-5);
    await expect(saveModel(model, adapter)).rejects.toThrow(/cannot share a folder/);
    for (const change of [
      { use_dora: true },
      { peft_type: 'IA3' },
      { init_lora_weights: 'pissa' },
    ]) {
      const changed = copyOf(adapter, 'adapter_config.json', change);
      await expect(loadModel(device, changed)).rejects.toThrow(`${Object.keys(change)[0]} `);
    }
  });
});

describe.each(['gpt2', 'llama', 'bert'] as const)('%s', (kind) => {
  const folder = folders[kind];

  it('drops nothing until train(), and nothing with a dropout of 0', async () => {
    const config = { ...tinyConfigs[kind], attention_dropout: 0.1 };
    const forward = (model: Model) => model.forward(ids).value.read();
    const exact = await logitsOf(buildModel(device, config));
    expect(await forward(buildModel(device, config))).toEqual(exact);
    expect(await forward(buildModel(device, config, { dropout: 0 }).train())).toEqual(exact);
    expect(await forward(buildModel(device, config).train())).not.toEqual(exact);
  });

  it('refuses floats, and more tokens than its context', async () => {
    const model = await loadModel(device, folder);
    expect(() => model.predict(device.zeros([1, 2]))).toThrow(/takes i32 ids/);
    expect(() => model.predict(device.zeros([1, 97], 'i32'))).toThrow(/97 tokens do not fit/);
  });
});

it.each(['gpt2', 'llama'] as const)('%s gives the same logits with a cache', async (kind) => {
  const model = (await loadModel(device, folders[kind])) as LanguageModel;
  const whole = await logitsOf(model);
  const cache = nn.attachKvCache(model, { capacity: 6 });
  for (const end of [3, 4, 6]) {
    const next = await model.predictNext(idsOf(tokens.slice(cache.length, end))).read();
    expect(distance(next, whole.subarray((end - 1) * 258, end * 258))).toBeLessThan(1e-5);
  }
});

it('unties a head that has an adapter when it merges that', async () => {
  const [model, out] = [await withTrainedAdapter(folders.gpt2, ['lm_head']), newFolder()];
  await saveModel(model, out);
  expect(
    distance(await logitsOf(await loadModel(device, out)), await logitsOf(model)),
  ).toBeLessThan(1e-5);
});

it('gives BERT a new head for other labels, and keeps it in an adapter', async () => {
  expect(await loadModel(device, folders.bert, { labels: 2 })).toMatchObject({
    labels: ['no', 'yes'],
    untrained: [],
  });
  const [labels, out] = [['a', 'b', 'c'], newFolder()];
  const model = await loadModel(device, folders.bert, { labels, seed: 4 });
  expect(model.untrained).toEqual(['classifier.weight', 'classifier.bias']);
  await saveAdapter(
    nn.addLora(new nn.Initializer(device), model, { layers: model.projections }),
    out,
  );
  const again = await loadModel(device, out);
  expect(again).toMatchObject({ labels, untrained: [] });
  expect(await logitsOf(again)).toEqual(await logitsOf(model));
});

it.each([
  ['llama', { model_type: 'mamba' }, 'model_type "mamba" is not supported; lowbit has gpt2,'],
  ['llama', { architectures: ['LlamaForSequenceClassification'] }, 'architectures ["LlamaForS'],
  ['llama', { rope_scaling: { type: 'yarn', factor: 4 } }, 'rope_scaling.type "yarn" is not'],
  ['llama', { rope_parameters: { rope_type: 'dynamic' } }, 'rope_parameters.rope_type "dynamic"'],
  ['llama', { partial_rotary_factor: 0.5 }, 'partial_rotary_factor 0.5 is not'],
  ['llama', { sliding_window: 8 }, 'sliding_window 8 is not'],
  [
    'llama',
    { model_type: 'qwen2', architectures: null, use_sliding_window: true },
    'use_sliding_window true',
  ],
  ['llama', { hidden_act: 'mish' }, 'hidden_act "mish" is not'],
  ['llama', { quantization_config: { bits: 4 } }, 'quantization_config {"bits":4} is not'],
  ['llama', { hidden_size: '32' }, 'hidden_size must be a positive whole number, not "32"'],
  ['llama', { num_hidden_layers: 1 }, 'the model has no place for model.layers.1.'],
  ['llama', { attention_bias: true }, 'they lack model.layers.0.self_attn.q_proj.bias'],
  ['gpt2', { n_inner: 64 }, 'transformer.h.0.mlp.c_fc.weight is [32, 128], not [32, 64]'],
  ['gpt2', { add_cross_attention: true }, 'add_cross_attention true is not'],
  ['mamba2', { num_heads: 2 }, 'num_heads 2 is not supported; num_heads * head_dim must be'],
  ['mamba2', { n_groups: 3 }, 'n_groups 3 is not supported; it must divide num_heads'],
  ['mamba2', { hidden_act: 'gelu' }, 'hidden_act "gelu" is not'],
  ['mamba2', { chunk_size: 2048 }, 'chunk must be'],
  ['mamba2', { time_step_limit: [1, 0.5] }, 'time_step_limit must be [min, max]'],
  ['mamba2', { time_step_limit: [0, null] }, 'time_step_limit must be [min, max]'],
  ['mamba2', { use_conv_bias: false }, 'no place for backbone.layers.0.mixer.conv1d.bias'],
  ['bert', { position_embedding_type: 'relative_key' }, 'position_embedding_type "relative_key"'],
  ['bert', { architectures: ['BertForTokenClassification'] }, 'architectures ["BertForToken'],
] as const)('refuses a %s with %j by name', async (kind, changes, message) => {
  const before = device.memory().liveBytes;
  await expect(
    loadModel(device, copyOf(folders[kind], 'config.json', changes)),
  ).rejects.toMatchObject({
    code: 'bad-input',
    message: expect.stringContaining(message),
  });
  expect(device.memory().liveBytes).toBe(before);
});

it('refuses a cut file, and a head that differs from the embeddings it is tied to', async () => {
  const cut = copyOf(folders.gpt2, 'config.json', {});
  truncateSync(join(cut, 'model.safetensors'), 9000);
  await expect(loadModel(device, cut)).rejects.toThrow(/truncated/);
  const tied = copyOf(folders.llama, 'config.json', { tie_word_embeddings: true });
  await expect(loadModel(device, tied)).rejects.toThrow(/tie_word_embeddings/);
  const { tensors } = await readSafetensors(tied);
  const twice = { ...tensors, 'lm_head.weight': tensors['model.embed_tokens.weight'] };
  await writeSafetensors(join(tied, 'model.safetensors'), twice);
  expect((await loadModel(device, tied)).parameters().has('lm_head.weight')).toBe(false);
});

it.each([
  [{ weight: 'int8' }, /no option "weight"; the nearest is weights/],
  [{ weights: 'int3' }, /weights must be one of/],
  [{ labels: 2 }, /has no labels/],
  [{ labels: ['a', 'a'] }, /labels must be/],
  [{ dropout: 1 }, /dropout must be/],
  [{ seed: -1 }, /seed must be/],
  [{ adapter: 3 }, /adapter must be/],
  [{ revision: 'main' }, /has no revisions/],
  [{ onProgress: true }, /onProgress must be/],
])('refuses the options %j', async (options, message) => {
  await expect(loadModel(device, folders.llama, options as object)).rejects.toThrow(message);
});

it('encodes texts, pairs and conversations', async () => {
  const tokenizer = await loadTokenizer(folders.llama);
  expect(tokenizer.encode('hé')).toEqual([startId, 104, 0xc3, 0xa9]);
  expect(tokenizer.encode('h', { special: false })).toEqual([104]);
  expect(tokenizer.encodePair('a', 'b')).toEqual({
    ids: [startId, 97, endId, 98, endId],
    types: [0, 0, 0, 1, 1],
  });
  expect(tokenizer.decode([startId, 97, 32, 46, 999], { special: false })).toBe('a .');
  const messages = [{ role: 'user', content: 'Hi' }];
  expect(tokenizer.chat(messages)).toBe('<s>user: Hi</s><s>assistant: ');
  expect(tokenizer.chat(messages, { reply: false })).toBe('<s>user: Hi</s>');
  const plain = await loadTokenizer(folders.gpt2);
  expect(() => plain.chat(messages)).toThrow(/has no chat template/);
  expect(() => plain.encode('a', { specials: false } as object)).toThrow(/no option "specials"/);
});
