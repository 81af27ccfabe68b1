// Plain functions as workloads. No test here rests on a timing closer than a factor of ten.
import type { GateResult } from '@lowbit/benchmarks/gate/verdicts';
import { readResults } from '@lowbit/reports/files';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith, lowbit } from '../../reports/test/command.ts';
import { builtinCatalog } from '../src/config.ts';
import { checkConfig } from '../src/user/config-check.ts';

const configOf = (functions: string) => `
  import { setTimeout as sleep } from 'node:timers/promises';
  export default { functions: { ${functions} } };`;

test('bench times each function once, and on no backend', async () => {
  const folder = folderWith({
    'lowbit.config.mjs': configOf(`
      'mine/sync': () => JSON.parse('[1]'),
      'mine/async': () => sleep(20),
      'mine/rejects': async () => { throw new Error('my mistake'); }`),
  });
  const words = 'bench mine gemm/f32 --backend=reference --set=m=4 --set=n=4 --set=k=4';
  const { status } = lowbit(folder, [...words.split(' '), '--out=out'], {
    env: { LOWBIT_PROCESSES: '1' },
  });
  const { results } = await readResults(join(folder, 'out', 'results.json'));
  expect(status).toBe(1);
  expect(results).toMatchObject([
    { workload: 'gemm/f32', backend: 'reference', status: 'ok' },
    { workload: 'mine/sync', backend: 'javascript', status: 'ok' },
    { workload: 'mine/async', medianNs: expect.toSatisfy((ns: number) => ns > 2e6) },
    { status: 'error', reason: expect.stringMatching(/^mine\/rejects threw at .*: my mistake$/) },
  ]);
});

test('the gate judges each function once', () => {
  const folder = folderWith({
    'base/lowbit.config.mjs': configOf(`'a/slowed'() {}, 'a/broken'() {}, 'a/gone'() {}`),
    'head/lowbit.config.mjs': configOf(`
      'a/slowed': () => sleep(5), 'a/broken'() { throw new Error('no'); }, 'a/new'() {}`),
  });
  const { stdout } = lowbit(folder, ['gate', 'base', 'head', 'a', '--budget=200', '--json']);
  expect(JSON.parse(stdout) as GateResult).toMatchObject({
    rows: [
      { workload: 'a/slowed', backend: 'javascript', verdict: 'slower' },
      { workload: 'a/broken', verdict: 'wrong' },
      { workload: 'a/gone', verdict: 'missing' },
    ],
    skipped: [{ workload: 'a/new' }],
  });
});

test.each([
  [{ parse: () => 0 }, 'functions.parse: must be family/method'],
  [{ 'a/b': 1 }, 'must be a function'],
  [{ 'gemm/f32': () => 0 }, 'already a workload named gemm/f32'],
])('the functions %o are refused', (functions, message) => {
  expect(() => checkConfig({ functions }, builtinCatalog)).toThrow(message);
});
