import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { hubVariables, startHub } from '../../models/test/mock-hub.ts';
import { tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { hasVectors, vectorFolder } from '../../models/test/vectors.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { workspace } from './lowbit.ts';

const { folder, lowbit, resultsIn } = workspace();
const llama = await writeTinyModel(await testDevice(), join(folder, 'llama'), tinyConfigs.llama);
writeFileSync(join(folder, 'text.txt'), 'The ferry left at dawn, and nobody spoke.');
const temporary = join(folder, 'temporary');
mkdirSync(temporary);
const variables = { TMPDIR: temporary, LOWBIT_TURNS: '1' };
const bench = (words: string, more = {}) =>
  lowbit(`bench ${words} --backend wasm --threads 1`, { ...variables, ...more });

it('times each shape of a model from the hub, on a text, and leaves no file behind', async () => {
  const { endpoint } = await startHub({ 'org/tiny': llama });
  const { code, stdout, stderr } = await bench(
    'fqt/int8 sage-t --model org/tiny --data text.txt --batch 2 --context 16 --out hub',
    hubVariables(endpoint, join(folder, 'home')),
  );
  expect(code, stderr).toBe(0);
  const { results, run } = resultsIn('hub');
  const linear = (n: number, k: number) => ({ workload: 'fqt/int8', params: { m: 32, n, k } });
  const heads = { batch: 2, heads: 2, kvHeads: 1, seq: 16, dim: 16, causal: true };
  expect(results).toMatchObject([
    ...[linear(32, 32), linear(16, 32), { workload: 'attention/sage-t', params: heads }],
    ...[linear(64, 32), linear(32, 64)],
  ]);
  expect(results.every((row) => row.status === 'ok' && row.realisticError)).toBe(true);
  expect(new Set(results.map(({ input }) => input?.sha256)).size).toBe(5);
  expect(stdout).toMatch(/m=32 n=32 k=64 +tiny layers\.\d\.mlp\.down_proj\n.* error +realistic\n/);
  expect(run?.command?.join(' ')).toContain(
    '--model org/tiny --data text.txt --context 16 --batch 2',
  );
  expect(readdirSync(temporary)).toEqual([]);
});

it.skipIf(!hasVectors)('takes a classifier with no tokenizer, on seeded tokens', async () => {
  const { code, stderr } = await bench(
    `attention/train-f32 --model ${vectorFolder('bert')} --out bert`,
  );
  expect([code, stderr]).toEqual([0, expect.stringContaining('seeded tokens')]);
  const { results, run } = resultsIn('bert');
  expect(results).toMatchObject([{ status: 'ok', params: { causal: false } }]);
  expect(run?.command).toContain('bert');
});

it.skipIf(!hasVectors)(
  'takes the projections of a model that has no attention, and says so',
  async () => {
    const model = `--model ${vectorFolder('mamba2')} --context 16 --out mamba`;
    expect((await bench(`attention ${model}`)).stderr).toContain('has no layer for attention');
    expect((await bench(`gemm/int8 ${model}`)).code).toBe(0);
    const names = resultsIn('mamba').results.map(({ input }) => input?.name.split('.').at(-1));
    expect(names).toEqual(['in_proj', 'out_proj']);
  },
);

it.each([
  ['optimizer --model absent', 'which optimizer does not take'],
  ['--model absent --set lr=1', 'unknown key "lr"'],
  ['--model ./absent', 'absent'],
  ['--model llama --input text.txt', 'cannot be used with'],
  ['--context 8', '--context needs --model'],
  ['--model llama --context 97', 'the model takes 96 tokens at most'],
  ['--model llama --data text.txt', 'it has 41 tokens, and --batch times --context is 96'],
  ['fqt --model llama --set m=8', 'm is set to 8, but it is 96 in layers.'],
])('refuses %s', async (words, cause) => {
  const refused = await bench(`${words} --out refused`);
  expect(refused).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(cause) });
  expect(refused.stderr.trim().split('\n')).toHaveLength(1);
  expect(readdirSync(folder)).not.toContain('refused');
});
