import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { inRepository, mocks, workspace } from './lowbit.ts';

const { folder, lowbit, resultsIn } = workspace();
const small = 'bench gemm/f32 --set n=9 --set k=20';
const textOf = (...names) => readFileSync(join(folder, ...names), 'utf8');

it("loses one row to each slip in a user's workload, and says what to do", async () => {
  const config = { LOWBIT_CONFIG: inRepository('packages/cli/test/slips.config.mjs') };
  const { code } = await lowbit('bench mine --backend reference --out slips', config);
  const reasons = resultsIn('slips').results.map(({ workload, reason }) => [workload, reason]);
  expect(Object.fromEntries(reasons)).toEqual({
    'mine/sound': undefined,
    'mine/throws': expect.stringMatching(/^run\(\) .* threw at slips.config.mjs:\d+: my mistake$/),
    'mine/async': expect.stringContaining('must be synchronous'),
    'mine/array': expect.stringContaining('y as a tensor, not a Float32Array'),
    'mine/bare': expect.stringContaining('by name, as { y }, not one tensor'),
    'mine/misnamed': expect.stringContaining('y as a tensor, not undefined'),
    'mine/short': expect.stringContaining('the shape [3], but its outputs say [16]'),
    'mine/no-run': expect.stringContaining('an object with a run()'),
    'mine/no-verdict': expect.stringContaining('check() of mine/no-verdict must give'),
    'mine/no-cost': expect.stringMatching(/^cost\(\) .*my mistake$/),
  });
  expect(code).toBe(1);
});

it('lists the rows that its budget left out as not run, and succeeds', async () => {
  const { code } = await lowbit(`${small} --set m=4 --backend stalls --budget 2 --out cut`, {
    ...mocks,
    STALL_AT: '4',
  });
  const { results, run } = resultsIn('cut');
  expect([code, results, run.planned.length, run.interrupted]).toEqual([0, [], 1, false]);
});

describe('the folder of a run', () => {
  it.each(['results.json', 'report.html'])("never loses a stranger's %s", async (name) => {
    mkdirSync(join(folder, `of-${name}`));
    writeFileSync(join(folder, `of-${name}`, name), '{"mine": 1}');
    const { code, stderr } = await lowbit(
      `${small} --set m=3 --backend reference --out of-${name}`,
    );
    expect([code, stderr]).toEqual([2, expect.stringContaining('choose another --out')]);
    expect(readdirSync(join(folder, `of-${name}`))).toEqual([name]);
    expect(textOf(`of-${name}`, name)).toBe('{"mine": 1}');
  });

  it('keeps the finished run that it replaces', async () => {
    await lowbit(`${small} --set m=3 --backend reference --out twice`);
    const first = textOf('twice', 'results.json');
    await lowbit(`${small} --set m=5 --backend reference --out twice`);
    expect(resultsIn('twice').results[0].params.m).toBe(5);
    expect(textOf('twice', 'results.previous.json')).toBe(first);
  });

  it('is closed to other commands while a run goes on, and after it is stopped', async () => {
    const command = `${small} --set m=3,4 --backend stalls --out shared`;
    const other = `${small} --set m=5 --backend reference --out shared`;
    const running = lowbit(command, { ...mocks, STALL_AT: '4', LOWBIT_TIMEOUT_SECONDS: '200' });
    await new Promise((resolve) =>
      running.child.stderr.on('data', (text) => text.includes('m=4') && resolve()),
    );
    expect(await lowbit(other)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('another run is writing'),
    });
    running.child.kill('SIGTERM');
    await running;
    expect(resultsIn('shared').run).not.toHaveProperty('stopped');
    expect(await lowbit(other)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('holds an unfinished run'),
    });
    expect((await lowbit(command, mocks)).stderr).toContain('Resuming: 1 of 2');
  });
});

it.each(['run gemm/f32 --input own --output ./own', 'gate own own --junit own'])(
  'refuses to write over its input: %s',
  async (words) => {
    writeFileSync(join(folder, 'own'), 'data');
    expect(await lowbit(words)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('it is the input'),
    });
    expect(textOf('own')).toBe('data');
  },
);
