// Small models with random weights and a tokenizer of a few words, and data that they can learn.
import { Device } from '@lowbit/core';
import { buildModel, saveModel } from '@lowbit/models';
import { wasm } from '@lowbit/wasm';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const numbers = 'one two three four five six seven eight'.split(' ');
const special = ['[UNK]', '[END]', '[CLS]', '[user]', '[assistant]'];
const vocabulary = [...special, ...numbers, 'good', 'bad'];

const sizes = {
  vocab_size: vocabulary.length,
  hidden_size: 64,
  intermediate_size: 64,
  num_hidden_layers: 2,
  num_attention_heads: 2,
  max_position_embeddings: 32,
  bos_token_id: 1,
  eos_token_id: 1,
};

const configs = {
  llama: { ...sizes, model_type: 'llama', num_key_value_heads: 1, tie_word_embeddings: true },
  gpt2: {
    model_type: 'gpt2',
    vocab_size: vocabulary.length,
    n_embd: 64,
    n_layer: 2,
    n_head: 2,
    n_positions: 32,
    bos_token_id: 1,
    eos_token_id: 1,
  },
  bert: { ...sizes, model_type: 'bert', initializer_range: 0.1 },
};

const tokenizerOf = (isClassifier: boolean) => ({
  version: '1.0',
  added_tokens: special.map((content, id) => ({
    id,
    content,
    special: true,
    single_word: false,
    lstrip: false,
    rstrip: false,
    normalized: false,
  })),
  normalizer: null,
  pre_tokenizer: { type: 'WhitespaceSplit' },
  post_processor: isClassifier
    ? { type: 'BertProcessing', cls: ['[CLS]', 2], sep: ['[END]', 1] }
    : null,
  decoder: { type: 'WordPiece', prefix: '##', cleanup: false },
  model: {
    type: 'WordPiece',
    unk_token: '[UNK]',
    continuing_subword_prefix: '##',
    max_input_chars_per_word: 100,
    vocab: Object.fromEntries(vocabulary.map((word, id) => [word, id])),
  },
});

const chatTemplate =
  '{% for m in messages %}[{{ m.role }}] {{ m.content }} [END] {% endfor %}{% if add_generation_prompt %}[assistant] {% endif %}';

const counting = (first: number, length: number) =>
  Array.from({ length }, (_, index) => numbers[(first + index) % numbers.length]).join(' ');

/**
 * Writes the folders `llama`, which has a chat template, `gpt2` and `bert`; `count.txt`; `next.jsonl`,
 * whose answers alone can be predicted; and `moods.tsv`.
 */
export async function writeSmallModels(folder: string): Promise<void> {
  const write = (name: string, text: string) => writeFileSync(join(folder, name), text);
  const device = await Device.open(wasm, { threads: 1 });
  for (const [name, config] of Object.entries(configs)) {
    await saveModel(buildModel(device, config), join(folder, name));
    const settings = {
      tokenizer_class: 'PreTrainedTokenizerFast',
      eos_token: '[END]',
      ...(name === 'llama' && { chat_template: chatTemplate }),
    };
    write(`${name}/tokenizer.json`, JSON.stringify(tokenizerOf(name === 'bert')));
    write(`${name}/tokenizer_config.json`, JSON.stringify(settings));
  }
  await device.close();
  const rows = (row: (index: number) => string) =>
    Array.from({ length: 60 }, (_, index) => `${row(index)}\n`).join('');
  write(
    'count.txt',
    rows((index) => counting(7 * index, 7)),
  );
  write(
    'next.jsonl',
    rows((index) =>
      JSON.stringify({ prompt: counting(index, 1 + (index % 5)), completion: ' good bad' }),
    ),
  );
  write(
    'moods.tsv',
    rows((index) => `${index % 2 ? 'up\tgood' : 'down\tbad'} ${counting(index >> 1, index % 7)}`),
  );
}
