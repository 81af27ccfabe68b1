// Small random models with a tokenizer of single bytes, so that tests need no download.
import type { Device } from '@lowbit/core';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll } from 'vitest';
import type { Json } from '../src/config.ts';
import { buildModel, saveModel } from '../src/index.ts';

const specialTokens = ['<s>', '</s>'];
export const [startId, endId] = [256, 257];

const shared = {
  vocab_size: 258,
  initializer_range: 0.2,
  eos_token_id: endId,
  bos_token_id: startId,
};
const sizes = {
  hidden_size: 32,
  intermediate_size: 64,
  num_hidden_layers: 2,
  num_attention_heads: 2,
  max_position_embeddings: 96,
};

export const tinyConfigs = {
  gpt2: { ...shared, model_type: 'gpt2', n_embd: 32, n_head: 2, n_layer: 2, n_positions: 96 },
  llama: { ...shared, ...sizes, model_type: 'llama', num_key_value_heads: 1 },
  bert: { ...shared, ...sizes, model_type: 'bert', id2label: { 0: 'no', 1: 'yes' } },
  mamba2: {
    ...shared,
    ...{ model_type: 'mamba2', hidden_size: 32, num_hidden_layers: 2 },
    ...{ num_heads: 4, head_dim: 16, n_groups: 2, state_size: 8, chunk_size: 4 },
  },
};

/** GPT-2's printable stand-ins for bytes. */
function byteVocabulary(): Record<string, number> {
  let spare = 256;
  const isPrintable = (byte: number) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const letterOf = (byte: number) => String.fromCharCode(isPrintable(byte) ? byte : spare++);
  return Object.fromEntries(Array.from({ length: 256 }, (_, byte) => [letterOf(byte), byte]));
}

const byteLevel = {
  type: 'ByteLevel',
  add_prefix_space: false,
  trim_offsets: true,
  use_regex: true,
};
const special = (id: string, type_id = 0) => ({ SpecialToken: { id, type_id } });
const sequence = (id: string, type_id = 0) => ({ Sequence: { id, type_id } });

/** It puts `<s>` before a text, and for a classifier `</s>` after it. */
const tokenizerOf = (closes: boolean) => ({
  version: '1.0',
  added_tokens: specialTokens.map((content, index) => ({
    id: startId + index,
    content,
    special: true,
    ...{ single_word: false, lstrip: false, rstrip: false, normalized: false },
  })),
  normalizer: null,
  pre_tokenizer: byteLevel,
  post_processor: {
    type: 'TemplateProcessing',
    single: [special('<s>'), sequence('A'), ...(closes ? [special('</s>')] : [])],
    pair: [special('<s>'), sequence('A'), special('</s>'), sequence('B', 1), special('</s>', 1)],
    special_tokens: Object.fromEntries(
      specialTokens.map((id, index) => [id, { id, ids: [startId + index], tokens: [id] }]),
    ),
  },
  decoder: byteLevel,
  model: { type: 'BPE', vocab: byteVocabulary(), merges: [] },
});

const chatTemplate =
  '{% for m in messages %}{{ bos_token + m.role }}: {{ m.content + eos_token }}{% endfor %}' +
  '{% if add_generation_prompt %}{{ bos_token }}assistant: {% endif %}';

/** Gives new folders inside one that is removed after the test file. */
export function scratch(): () => string {
  const root = mkdtempSync(join(tmpdir(), 'lowbit-models-'));
  afterAll(() => rmSync(root, { recursive: true }));
  return () => mkdtempSync(join(root, 'folder-'));
}

export const writeJson = (path: string, json: unknown) => writeFileSync(path, JSON.stringify(json));

/** Only Llama gets a chat template. */
export async function writeTinyModel(
  device: Device,
  folder: string,
  config: Json,
): Promise<string> {
  const model = buildModel(device, config);
  await saveModel(model, folder).finally(() => model.dispose());
  writeJson(join(folder, 'tokenizer.json'), tokenizerOf(model.kind === 'classifier'));
  writeJson(join(folder, 'tokenizer_config.json'), {
    tokenizer_class: 'PreTrainedTokenizerFast',
    bos_token: '<s>',
    eos_token: '</s>',
    chat_template: config.model_type === 'llama' ? chatTemplate : undefined,
  });
  return folder;
}
