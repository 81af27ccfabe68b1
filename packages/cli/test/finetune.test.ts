import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { workspace } from './lowbit.ts';
import { writeSmallModels } from './small-models.ts';
import { backend } from './training-data.ts';

const { folder, lowbit } = workspace();
const path = (name: string) => join(folder, name);
const finetune = (words: string) => lowbit(`finetune ${words} ${backend}`);

beforeAll(async () => {
  await writeSmallModels(folder);
  writeFileSync(path('empty.txt'), '');
  writeFileSync(path('cut.jsonl'), '{"text": "one two"}\n{"text": "one\n');
});

describe('lowbit finetune', () => {
  it('learns with its defaults, and writes the model, its tokenizer and the curves', async () => {
    const { code, stdout, stderr } = await finetune(
      'llama --data count.txt --out full --steps 24 --lr 5e-3 --json',
    );
    expect(code, stderr).toBe(0);
    const result = JSON.parse(stdout);
    expect(result).toMatchObject({
      method: 'int8',
      optimizer: 'flash-adamw',
      check: { broken: false },
    });
    expect(result.check.cosine).toBeGreaterThan(0.99);
    expect(result.valLoss).toBeLessThan(result.valLossBefore / 2);
    for (const key of ['stepMedianNs', 'tokensPerSecond', 'peakRssBytes'])
      expect(result[key]).toBeGreaterThan(0);
    expect(stderr).toMatch(/\[24\/24\] loss [\d.]+, \d+ tokens\/s, \d+ MiB, 0 s left/);
    expect(readdirSync(path('full'))).toEqual([
      'checkpoint',
      'config.json',
      'model.safetensors',
      'tokenizer.json',
      'tokenizer_config.json',
      'training.html',
    ]);
  });

  it.each([
    ['bert --data moods.tsv --set f32Layers=clasifier', 'the nearest is classifier'],
    ['bert --data moods.tsv --set attention=scores', 'int8 has no batched form'],
    ['bert --data moods.tsv --method hq-lss --set method.block=24', 'block must be one of'],
    ['llama --data empty.txt', 'empty.txt: it is empty'],
    ['llama --data cut.jsonl', 'cut.jsonl, line 2: not JSON'],
    [
      'llama --data count.txt --batch 4096 --memory 256MiB',
      'with --recompute --batch 1 --set microbatches=4096 it needs',
    ],
  ])('refuses %s in one line, and leaves nothing', async (words, message) => {
    const { code, stdout, stderr } = await finetune(`${words} --out new/run`);
    expect([code, stdout, stderr.trim().split('\n')]).toEqual([
      2,
      '',
      [expect.stringContaining(message)],
    ]);
    expect(existsSync(path('new'))).toBe(false);
  });

  it('never writes over a model that is not its own', async () => {
    const before = readFileSync(path('llama/model.safetensors'));
    const { code, stderr } = await finetune('llama --data count.txt --out llama --resume');
    expect([code, stderr]).toEqual([2, expect.stringContaining('llama already has a config.json')]);
    expect(readFileSync(path('llama/model.safetensors')).equals(before)).toBe(true);
  });
});
