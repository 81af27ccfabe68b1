import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { inRepository, workspace } from './lowbit.ts';
import { backend, writeGraphData, writeTrainingData } from './training-data.ts';

const { folder, lowbit } = workspace();
writeTrainingData(folder);
writeGraphData(folder);
mkdirSync(join(folder, 'theirs'));
writeFileSync(join(folder, 'theirs/training.html'), '<p>mine</p>');
const read = (name: string) => readFileSync(join(folder, name));
const mlp = `train mlp --data table.csv --set width=72 --set batch=16 ${backend}`;

describe('lowbit train', () => {
  it('prints JSON alone, and writes a page in which names stay text', async () => {
    const { code, stdout } = await lowbit(
      `${mlp} --steps 150 --method psq --optimizer adamw-4bit --json`,
    );
    expect(code).toBe(0);
    const result = JSON.parse(stdout);
    expect(result.valAccuracy).toBeGreaterThan(0.9);
    expect(result.stepMedianNs).toBeGreaterThan(0);
    expect(result.stateBytes).toBeLessThan(3 * result.parameters);
    expect(result.quantizedWorkShare).toBeCloseTo(72 / 78, 6);
    expect(result.memory.at(-1).liveBytes).toBe(result.memory[0].liveBytes);
    expect(read('lowbit-results/training.html').toString()).toContain('&#60;b&#62;side');
  });

  it.each([
    ['cnn --data table.csv --set width=8 --set batch=16', 0.4],
    ['gpt --data text.txt --set width=16 --set batch=8 --set lr=0.02', 0.5],
  ])('learns %s', async (task, loss) => {
    const { stdout } = await lowbit(`train ${task} --steps 100 --json ${backend}`);
    expect(JSON.parse(stdout).valLoss).toBeLessThan(loss);
  });

  it('learns from text and missing cells, and says what it did', async () => {
    const rows = Array.from(
      { length: 60 },
      (_, row) => `${row},${'abc'[row % 3]},${row % 7 || 'NA'},${Number(row % 3 === 0)}`,
    );
    writeFileSync(join(folder, 'mixed.csv'), [',site,size,label', ...rows].join('\n'));
    const { stdout, stderr } = await lowbit(
      `${mlp} --data mixed.csv --steps 30 --json --no-skip-non-finite`,
    );
    expect(JSON.parse(stdout)).toMatchObject({
      valAccuracy: 1,
      settings: { skipNonFinite: false },
    });
    expect(stderr).toMatch(/4 features.*names the rows.*"site" \(3\).*mean: column "size"/);
  });

  it('says when nothing was learned', async () => {
    const { stderr } = await lowbit(`train gcn --data graph --set l2=100 --steps 40 ${backend}`);
    expect(stderr).toContain('The training loss hardly fell');
  });

  it.each(['gcn', 'gat --method tango', 'sage --method topgq'])(
    'tests %s on a graph',
    async (task) => {
      const { stdout } = await lowbit(`train ${task} --data graph --steps 30 --json ${backend}`);
      expect(JSON.parse(stdout).testAccuracy).toBeGreaterThanOrEqual(0.9);
    },
  );

  it.each([
    [`${mlp} --optimizer sgdm-f32 --set lr=1e12 --json`, 'training diverged by step'],
    [`${mlp} --set size=3`, 'a setting of mlp must be one of width, depth'],
    [`${mlp} --checkpoint table.csv`, 'it is the input table.csv'],
    [`${mlp} --checkpoint text.txt`, 'text.txt exists'],
    [`${mlp} --checkpoint lowbit-results/training.html`, 'where the curves go'],
    [`${mlp} --out theirs`, 'is not a page that lowbit wrote'],
    [`train gpt --data text.txt --method psq --set attention=both ${backend}`, 'no batched form'],
    [`${mlp} --resume`, '--resume needs --checkpoint'],
  ])('refuses %s', async (words, reason) => {
    expect(await lowbit(words)).toMatchObject({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining(reason),
    });
  });
});

describe('its checkpoints', () => {
  const run = `${mlp} --steps 300 --set dropout=0.2 --method psq --optimizer flash-adamw --resume --checkpoint`;

  it('carry a run through SIGKILL and Ctrl-C to the same bytes', async () => {
    expect((await lowbit(`${run} straight.ckpt`)).code).toBe(0);
    const current = () =>
      existsSync(join(folder, 'broken.ckpt')) ? read('broken.ckpt') : Buffer.of();
    for (const signal of ['SIGKILL', 'SIGINT'] as const) {
      const before = current();
      const running = lowbit(`${run} broken.ckpt --checkpoint-every 1`);
      await vi.waitUntil(() => !current().equals(before), { timeout: 60_000, interval: 20 });
      running.child.kill(signal);
      expect((await running).code).toBe(signal === 'SIGINT' ? 130 : null);
    }
    const { resumedAt } = JSON.parse((await lowbit(`${run} broken.ckpt --json`)).stdout);
    expect(resumedAt).toBeGreaterThan(1);
    expect(resumedAt).toBeLessThan(300);
    expect(read('broken.ckpt').equals(read('straight.ckpt'))).toBe(true);
  });

  it('and its folder belong to one run at a time', async () => {
    const long = `${mlp} --steps 1000000 --resume --checkpoint-every 5 --checkpoint`;
    const first = lowbit(`${long} shared.ckpt`);
    try {
      await vi.waitUntil(() => existsSync(join(folder, 'shared.ckpt')), { timeout: 60_000 });
      for (const [words, place] of [
        ['own.ckpt', 'to lowbit-results'],
        ['shared.ckpt --out other', 'shared.ckpt'],
      ])
        expect((await lowbit(`${long} ${words}`)).stderr).toContain(
          `another run is writing ${place}`,
        );
    } finally {
      first.child.kill('SIGINT');
      await first;
    }
  });

  it('are refused for other settings or data', async () => {
    expect((await lowbit(`${run} straight.ckpt --seed 4`)).stderr).toContain(
      'straight.ckpt does not fit: its seed is 0, not 4',
    );
    writeFileSync(join(folder, 'other.csv'), `${read('table.csv').toString()}\n1,1,1,1,up`);
    expect((await lowbit(`${run} straight.ckpt --data other.csv`)).stderr).toContain('other data');
  });

  it.skipIf(process.platform === 'win32')('survive a write that fails half-way', () => {
    const [before, names] = [read('straight.ckpt'), readdirSync(folder)];
    const words = `${run} straight.ckpt --steps 301`.split(' ');
    const limited = [
      '-c',
      'ulimit -f 16; exec "$@"',
      'sh',
      process.execPath,
      inRepository('dist/lib/cli.js'),
      ...words,
    ];
    const { status, stderr } = spawnSync('sh', limited, { cwd: folder, encoding: 'utf8' });
    expect([status, stderr]).toEqual([2, expect.stringContaining('cannot write straight.ckpt')]);
    expect(read('straight.ckpt').equals(before)).toBe(true);
    expect(readdirSync(folder)).toEqual(names);
  });
});
