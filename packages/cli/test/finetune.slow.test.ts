import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, it } from 'vitest';
import { hasTorch, torchPython } from '../../../benchmarks/test/peer-tools.ts';
import { inRepository, workspace } from './lowbit.ts';
import { writeSmallModels } from './small-models.ts';
import { backend } from './training-data.ts';

const { folder, lowbit } = workspace();
const read = (name: string) => readFileSync(join(folder, name));
const start = (words: string) => lowbit(`finetune ${words} --json ${backend}`);

async function finetune(words: string) {
  const { code, stdout, stderr } = await start(words);
  expect(code, stderr).toBe(0);
  return { ...JSON.parse(stdout), stderr };
}

beforeAll(() => writeSmallModels(folder));

describe('lowbit finetune', () => {
  it.skipIf(!hasTorch)(
    'writes folders from which transformers and PEFT get its validation loss',
    async () => {
      const runs = [
        ['llama', 'count.txt', '--lr 2e-3'],
        ['llama', 'next.jsonl', '--lora 4 --lr 5e-3 --recompute'],
        ['gpt2', 'next.jsonl', '--lr 2e-3 --set clipNorm=1 --set microbatches=2'],
        ['gpt2', 'count.txt', '--lora 4 --lr 5e-3 --method f32 --optimizer adamw-f32'],
        ['bert', 'moods.tsv', '--lr 1e-3 --batch 8'],
        ['bert', 'moods.tsv', '--lora 4 --lr 5e-3 --batch 8'],
      ];
      const losses: number[] = [];
      for (const [index, [model, data, words]] of runs.entries()) {
        const validation = data.endsWith('.txt') ? '' : ` --val-data ${data}`;
        const result = await finetune(
          `${model} --data ${data}${validation} --out run${index} --steps 20 ${words}`,
        );
        expect(result.valLoss).toBeLessThan(0.98 * result.valLossBefore);
        losses.push(result.valLoss);
      }
      const script = inRepository('packages/cli/test/fixtures/validation-loss.py');
      const pairs = runs.flatMap(([, data], index) => [`run${index}`, data]);
      const { stdout } = await promisify(execFile)(torchPython, [script, ...pairs], {
        cwd: folder,
      });
      expect(JSON.parse(stdout)).toEqual(losses.map((loss) => expect.closeTo(loss, 4)));
    },
  );

  it.each([
    ['gpt2 --data count.txt', 'model.safetensors'],
    [
      'bert --data moods.tsv --batch 8 --method hq-lss --set attention=scores --set embeddings=true --set groupByLength=true',
      'model.safetensors',
    ],
    [
      'llama --data next.jsonl --lora 4 --weights int4 --recompute --set microbatches=2',
      'adapter_model.safetensors',
    ],
  ])('resumes %s bit for bit', async (given, file) => {
    const words = `${given} --steps 40 --out ${given.split(' ')[0]}`;
    const whole = await finetune(`${words}-whole`);
    const first = start(`${words}-parts`);
    first.child.stderr?.on(
      'data',
      (text: string) => text.includes('[4/40]') && first.child.kill('SIGINT'),
    );
    expect((await first).code).toBe(130);
    expect((await start(`${words}-parts`)).stderr).toContain('add --resume');
    expect((await start(`${words}-parts --resume --lr 1`)).stderr).toContain('its lr is');
    const resumed = await finetune(`${words}-parts --resume`);
    expect(resumed.resumedAt).toBeGreaterThan(0);
    expect(resumed).toMatchObject({ history: whole.history, valLossBefore: whole.valLossBefore });
    expect(read(`${resumed.out}/${file}`).equals(read(`${whole.out}/${file}`))).toBe(true);
  });

  it('fine-tunes a classifier in 4 bits, and scores it under that forward pass too', async () => {
    const parts = '--set attention=scores --set embeddings=true --set f32Layers=classifier';
    const { quantized, valLoss, valMatthews, quantizedWorkShare, stderr } = await finetune(
      `bert --data moods.tsv --val-data moods.tsv --out moods --method hq-lss --steps 30 --batch 8 --lr 2e-3 ${parts} --set groupByLength=true --set validateQuantized=true`,
    );
    expect([valMatthews, quantized.valMatthews]).toEqual([1, 1]);
    expect(quantized.valLoss).not.toBe(valLoss);
    expect(quantizedWorkShare).toBeGreaterThan(0.999);
    expect(stderr).toMatch(/Under hq-lss: .* Matthews' correlation 1.0000/);
  });

  it('warns of a method that breaks the model', async () => {
    const { check, stderr } = await finetune(
      'llama --data count.txt --out broken --steps 1 --method one-bit',
    );
    expect(check.broken).toBe(true);
    expect(stderr).toContain('Warning: one-bit with flash-adamw has broken this model');
  });

  it('refuses a model that wasm cannot hold from its config alone, and says what would fit', async () => {
    const config = JSON.parse(read('llama/config.json').toString());
    const large = {
      ...config,
      hidden_size: 4096,
      intermediate_size: 32768,
      num_attention_heads: 32,
    };
    await writeSmallModels(join(folder, 'large'));
    writeFileSync(join(folder, 'large/llama/config.json'), JSON.stringify(large));
    const { code, stderr } = await lowbit(
      'finetune large/llama --data count.txt --out none --backend wasm',
    );
    expect([code, stderr]).toEqual([
      2,
      expect.stringMatching(
        /^lowbit: this job needs about .* wasm has .*; with --recompute --lora 16.*\n$/,
      ),
    ]);
  });
});
