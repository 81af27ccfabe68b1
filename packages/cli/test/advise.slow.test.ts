import { execFileSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { mocks, workspace } from './lowbit.ts';
import { writeSmallModels } from './small-models.ts';
import { backend } from './training-data.ts';

const { folder, lowbit } = workspace();
const awkward = "it's $HOME";

beforeAll(async () => {
  await writeSmallModels(folder);
  cpSync(join(folder, 'gpt2/config.json'), join(folder, awkward, 'config.json'));
});

describe('lowbit advise', () => {
  it('gives the arguments of a run that has the loss and the estimate that it reported', async () => {
    const { code, stdout, stderr } = await lowbit(
      `advise llama --data count.txt --lora 4 --json ${backend}`,
    );
    expect(code, stderr).toBe(0);
    const { candidates, best } = JSON.parse(stdout);
    expect(candidates).toContainEqual(best);
    for (const { basis } of candidates)
      expect(basis).toMatchObject({ speed: 'measured', memory: 'measured' });
    const { args, estimatedBytes, lossChange } = candidates.find(
      ({ weights }) => weights === 'int4',
    );
    const finetune = async (out: string, words: string[]) =>
      JSON.parse(
        (
          await lowbit([
            ...`finetune llama --data count.txt --steps 1 --json --out ${out}`.split(' '),
            ...words,
          ])
        ).stdout,
      );
    const [run, exact] = await Promise.all([
      finetune('int4', args),
      finetune('f32', backend.split(' ')),
    ]);
    expect(run.estimatedBytes).toBe(estimatedBytes);
    expect(run.check.loss - exact.check.f32Loss).toBeCloseTo(lossChange, 5);
  });

  it('predicts from a config alone, says so, and prints a command that a shell reads back', async () => {
    const { code, stdout, stderr } = await lowbit([
      'advise',
      `${awkward}/config.json`,
      ...`--lora 4 --max-error 0 ${backend}`.split(' '),
    ]);
    expect(code, stderr).toBe(0);
    expect(stdout).toMatch(/~ is predicted: speed from one block .* only a config/);
    expect(stdout.match(/past budget/g)).toHaveLength(3);
    const command = stdout.trim().split('\n').at(-1);
    expect(execFileSync('sh', ['-c', `printf '%s|' ${command}`], { encoding: 'utf8' })).toBe(
      `lowbit|finetune|${awkward}|--data|FILE|--out|tuned|${backend.replaceAll(' ', '|')}|--method|f32|--optimizer|adamw-f32|--lora|4|`,
    );
  });

  it('outlives trials that crash, and says that none is left', async () => {
    const { code, stdout, stderr } = await lowbit(
      'advise llama --lora 4 --batch 1 --context 2 --backend crashes --json',
      mocks,
    );
    const { candidates, best } = JSON.parse(stdout);
    expect([code, best]).toEqual([1, null]);
    expect(candidates.map(({ failure }) => failure)).toEqual(
      Array(4).fill(expect.stringContaining('crashed with SIGKILL')),
    );
    expect(stderr).toContain('lowbit: every candidate within the error budget failed');
  });

  it.each([
    ['llama --context 64', 2, '--context 64 is past the 32 tokens'],
    ['llama --lora 4 --backend absent', 1, 'no such card'],
  ])('refuses %s in one line', async (words, exitCode, message) => {
    const { code, stdout, stderr } = await lowbit(`advise ${backend} ${words}`, mocks);
    expect([code, stdout, stderr.trim().split('\n')]).toEqual([
      exitCode,
      '',
      [expect.stringContaining(message)],
    ]);
  });
});
