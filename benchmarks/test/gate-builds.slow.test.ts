// The gate on real builds. No test here rests on a timing closer than a factor of three.
import type { GateResult } from '@lowbit/benchmarks/gate/verdicts';
import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith, lowbit, root } from '../../reports/test/command.ts';
import { copyWithSlowKernel } from '../scripts/slowed-build.ts';

const small = [
  '--set=m=64',
  '--set=n=64',
  '--set=k=64',
  '--threshold=200',
  '--budget=600',
  '--json',
];
const verdictsOf = (json: string) =>
  (JSON.parse(json) as GateResult).rows.map(({ workload, verdict }) => [workload, verdict]);

test('names the one kernel that is slower in a checkout', () => {
  const head = folderWith();
  copyWithSlowKernel(head, 900);
  const { status, stdout } = lowbit(root, [
    'gate',
    '.',
    head,
    'gemm/f32',
    'gemm/int8',
    '--backend=wasm',
    ...small,
  ]);
  expect([status, verdictsOf(stdout)]).toEqual([
    1,
    [
      ['gemm/f32', 'slower'],
      ['gemm/int8', 'same'],
    ],
  ]);
});

/** A project's own backend: the reference, with these kernels in place of its own. */
const configWith = (kernels: string) => `
  import { reference } from 'lowbit/backend';
  async function open(options) {
    const driver = await reference.open(options);
    Object.assign(driver.kernels, ${kernels});
    return driver;
  }
  export default { backends: [{ name: 'mine', open }] };`;

test("builds a project's revisions, and leaves nothing behind", () => {
  const [project, scratch] = [folderWith({ 'source.mjs': '' }), folderWith()];
  const git = (...args: string[]) =>
    execFileSync('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], {
      cwd: project,
      encoding: 'utf8',
    });
  git('init', '--quiet');
  for (const kernels of ['{}', '{ gemm: () => ({ launch() {} }) }', '{ gemm: undefined }']) {
    writeFileSync(join(project, 'source.mjs'), configWith(kernels));
    git('add', '.');
    git('commit', '--quiet', '--message', 'change');
  }
  const gate = (
    head: string,
    build = `node -e "fs.copyFileSync('source.mjs', 'lowbit.config.mjs')"`,
  ) =>
    lowbit(
      project,
      ['gate', 'HEAD~2', head, 'gemm/f32', '--backend=mine', '--build', build, ...small],
      { env: { TMPDIR: scratch } },
    );

  expect(verdictsOf(gate('HEAD~1').stdout)).toEqual([['gemm/f32', 'wrong']]);
  expect(verdictsOf(gate('HEAD').stdout)).toEqual([['gemm/f32', 'missing']]);
  expect(gate('HEAD', 'exit 7')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('the build failed (exit code 7)'),
  });
  expect(git('status', '--porcelain')).toBe('');
  expect(readdirSync(scratch).filter((name) => name.startsWith('lowbit-gate'))).toEqual([]);
});

test.each([
  [['.', 'docs'], 'docs: not a built checkout'],
  [['.', '.', 'gemm/typo'], 'unknown workload "gemm/typo"'],
  [['.', '.', 'gemm', '--set=typo=1'], 'unknown key "typo"'],
  [['.', '.', 'gemm', '--backend=typo'], 'typo'],
])('gate %j is refused', (args, message) => {
  expect(lowbit(root, ['gate', ...args])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(message),
  });
});
