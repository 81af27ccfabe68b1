import { compare } from '@lowbit/reports';
import { readSources } from '@lowbit/reports/files';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cli, folderWith, root } from './command.ts';

const [program, ...asRoot] = process.getuid?.() === 0 ? ['env'] : ['sudo', '-n', 'env'];
const hasSlurm = spawnSync(program, [...asRoot, 'unshare', '--net', 'slurmd', '-V']).status === 0;

test.skipIf(!hasSlurm)(
  'the job array example runs its shards on Slurm and joins them',
  async () => {
    const out = folderWith();
    const submit = [join(root, 'examples/slurm/submit.sh'), '2', out];
    const bench = ['gemm/f32', '--backend=reference', '--set=m=4,8,12', '--set=n=8', '--set=k=8'];
    const settings = [`PATH=${process.env.PATH}`, `LOWBIT=${cli}`, 'LOWBIT_PROCESSES=1'];
    const slurm = join(root, 'reports/test/single-node-slurm.sh');
    const run = spawnSync(program, [...asRoot, ...settings, slurm, ...submit, ...bench], {
      encoding: 'utf8',
    });
    spawnSync(program, [...asRoot, 'chown', '-R', String(process.getuid?.()), out]);
    expect(run.status, run.stderr).toBe(0);

    const sources = await readSources([out]);
    expect(sources.map(({ results }) => results.run?.shard)).toEqual(
      [1, 2].map((index) => ({ index, count: 2 })),
    );
    const { rows, notices } = compare(sources);
    expect([notices, rows.map(({ status }) => status)]).toEqual([[], ['ok', 'ok', 'ok']]);
    expect(readFileSync(join(out, 'report.html'), 'utf8')).toContain('3 rows checked');
  },
);
