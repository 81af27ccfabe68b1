// What lowbit saves must give the same logits in transformers and PEFT.
import { normalValues } from '@lowbit/core';
import { addLora, Initializer } from '@lowbit/nn';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { hasTorch, torchPython } from '../../../benchmarks/test/peer-tools.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { loadModel, loadTokenizer, type Model, saveAdapter, saveModel } from '../src/index.ts';
import { scratch, tinyConfigs, writeTinyModel } from './tiny-models.ts';
import { distance } from './vectors.ts';

const [device, newFolder] = [await testDevice(), scratch()];
const { gpt2, llama, bert, mamba2 } = tinyConfigs;
const text = 'Zoë counted 12 gulls.';

/** Between them, they use every key that changes the answer. */
const variants = [
  {
    ...gpt2,
    activation_function: 'relu',
    scale_attn_by_inverse_layer_idx: true,
    layer_norm_epsilon: 0.01,
  },
  { ...gpt2, activation_function: 'gelu', scale_attn_weights: false, tie_word_embeddings: false },
  { ...llama, head_dim: 8, attention_bias: true, mlp_bias: true, hidden_act: 'gelu_pytorch_tanh' },
  { ...llama, rope_theta: 100, rope_scaling: { type: 'linear', factor: 4 }, rms_norm_eps: 0.01 },
  { ...bert, hidden_act: 'silu', layer_norm_eps: 0.01 },
  { ...mamba2, tie_word_embeddings: true, use_bias: true, layer_norm_epsilon: 0.1, conv_kernel: 2 },
  { ...mamba2, n_groups: 4, use_conv_bias: false, time_step_limit: [0.4, 1], chunk_size: 256 },
  { ...mamba2, n_groups: 1, expand: 1, head_dim: 8, time_step_limit: [0.7, Infinity] },
  { ...mamba2, time_step_limit: [0, Infinity], layer_norm_epsilon: 1, initializer_range: 1 },
];

/** Biases, norms, adapters and a classifier all get values that matter. */
function shaken(model: Model): Model {
  [...model.parameters().values()].forEach(({ needsGradient, value }, seed) => {
    if (needsGradient) value.write(normalValues(value.length, { seed }, 0.3));
  });
  return model;
}

it.skipIf(!hasTorch)(
  'transformers opens models, and PEFT adapters, and lowbit reads PEFT’s',
  async () => {
    const saved: { model: Model; folder: string; isAdapter?: boolean }[] = [];
    for (const config of variants) {
      const model = shaken(
        await loadModel(device, await writeTinyModel(device, newFolder(), config)),
      );
      saved.push({ model, folder: newFolder() });
      await saveModel(model, saved[saved.length - 1].folder);
    }
    for (const config of [gpt2, llama, bert, mamba2]) {
      const model = await loadModel(device, await writeTinyModel(device, newFolder(), config));
      addLora(new Initializer(device), model, { rank: 2, alpha: 3, layers: model.projections });
      for (const [name, parameter] of model.parameters())
        parameter.needsGradient ||= name.startsWith('classifier');
      const [adapter, merged] = [newFolder(), newFolder()];
      await saveAdapter(shaken(model), adapter);
      await saveModel(model, merged);
      saved.push({ model, folder: adapter, isAdapter: true }, { model, folder: merged });
    }
    const script = join(import.meta.dirname, 'fixtures/reopen.py');
    const { stdout } = await promisify(execFile)(
      torchPython,
      [script, text, ...saved.map(({ folder }) => folder)],
      {
        maxBuffer: 2 ** 26,
        env: { ...process.env, HF_HUB_OFFLINE: '1' },
      },
    );
    const answers = JSON.parse(stdout) as { ids: number[]; logits: number[] }[];
    for (const [index, { model, folder, isAdapter }] of saved.entries()) {
      const { ids, logits } = answers[index];
      expect((await loadTokenizer(folder)).encode(text)).toEqual(ids);
      for (const each of isAdapter
        ? [model, await loadModel(device, join(folder, 'peft'))]
        : [model]) {
        const ours = await each.predict(device.tensor(ids, [1, ids.length], 'i32')).read();
        expect(distance(ours, logits), JSON.stringify(model.config)).toBeLessThan(1e-4);
      }
    }
  },
);
