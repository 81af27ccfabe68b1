import { compare, type Row, type Run } from '@lowbit/reports';
import { answersOf, headline, lowBitLosses } from '@lowbit/reports/answer';
import { describe, expect, test } from 'vitest';
import { targetsTable } from '../scripts/targets-table.ts';
import { fleet, row, source } from './fixtures.ts';

const rowsOf = (...rows: Row[]) => compare([source('A', rows)]).rows;

test('warns when boards measured their energy at different rails', () => {
  const noticesOf = (...scopes) =>
    compare(
      scopes.map((energyOf, i) =>
        source(`B${i}`, [row('gemm/f32', 1)], { machine: { label: `B${i}`, board: { energyOf } } }),
      ),
    ).notices;
  expect(noticesOf('module', 'module')).toEqual([]);
  expect(noticesOf('module', 'module and carrier board')).toEqual([
    expect.stringContaining('joules do not compare'),
  ]);
});

describe('speed-ups', () => {
  test('have the Welch interval of the processes', () => {
    const times = (...logs: number[]) => ({ samplesNs: logs.map((log) => [Math.exp(log)]) });
    const [, { overF32 }] = rowsOf(
      row('gemm/f32', 200, times(5.2, 5.3, 5.4)),
      row('gemm/int8', 100, times(4.5, 4.6, 4.7)),
    );
    // Both deviations are 0.1, so there are 4 degrees of freedom, whose 97.5% point is 2.776.
    const factor = Math.exp(2.776 * Math.sqrt(0.02 / 3));
    expect(overF32?.ratio).toBe(2);
    expect(overF32?.low).toBeCloseTo(2 / factor, 1);
    expect(overF32?.high).toBeCloseTo(2 * factor, 1);
  });

  test('have no interval from one process, however many samples it took', () => {
    const [, { overF32 }] = rowsOf(
      row('gemm/f32', 200),
      row('gemm/int8', 100, { samplesNs: [[99, 100, 101]] }),
    );
    expect(overF32).toEqual({ ratio: 2, backend: 'wasm', workload: 'gemm/f32' });
  });

  test.each<Partial<Row>>([
    { params: { n: 65 } },
    { params: {} },
    { seed: 1 },
    { input: { name: 'a', sha256: 'b' } },
    { threads: 2 },
    { backend: 'native' },
    { variant: 'relaxed' },
    { runtime: 'Chrome 140' },
    { deviceKind: 'software' },
    { status: 'wrong' },
  ])('are not taken over a baseline with %j', (change) => {
    expect(rowsOf(row('gemm/f32', 200, change), row('gemm/int8', 100))[1].overF32).toBeUndefined();
  });

  test('ignore the keys that the baseline lacks, but not those of a peer on the same workload', () => {
    const packed = (prepacked: boolean) => ({ params: { n: 64, prepacked } });
    const [ours] = rowsOf(
      row('gemm/int8', 100, packed(true)),
      row('gemm/f32', 300),
      row('gemm/int8', 50, { ...packed(false), backend: 'peer:a' }),
      row('gemm/int8', 150, { ...packed(true), backend: 'peer:a' }),
      row('gemm/f32', 400, { backend: 'peer:a' }),
      row('gemm/f32', 500, { backend: 'peer:b' }),
    );
    expect(ours.overF32?.ratio).toBe(3);
    expect(ours.overPeers).toMatchObject([
      { backend: 'peer:a', workload: 'gemm/int8', ratio: 1.5 },
      { backend: 'peer:b', workload: 'gemm/f32', ratio: 5 },
    ]);
  });

  test("do not take one float optimizer for another's baseline", () => {
    const rows = rowsOf(row('optimizer/lion-f32', 100), row('optimizer/adamw-f32', 200));
    expect(rows.map(({ overF32 }) => overF32)).toEqual([undefined, undefined]);
  });

  test("take the fastest peer of the row's kind", () => {
    const f32 = (ns: number, backend: string, arithmetic = 'f32') =>
      row('gemm/f32', ns, { backend, arithmetic });
    const rows = rowsOf(
      f32(100, 'wasm'),
      f32(40, 'native'),
      row('gemm/int8', 10, { backend: 'native', arithmetic: 'i8' }),
      f32(150, 'peer:tfjs-wasm'),
      f32(50, 'peer:torch'),
      f32(20, 'peer:torch-bf16', 'bf16'),
    );
    const rivalOf = (backend: string, workload: string) =>
      rows.find((each) => each.backend === backend && each.workload === workload)?.overPeer
        ?.backend;
    expect(rivalOf('wasm', 'gemm/f32')).toBe('peer:tfjs-wasm');
    expect(rivalOf('native', 'gemm/f32')).toBe('peer:torch');
    expect(rivalOf('native', 'gemm/int8')).toBe('peer:torch-bf16');
  });
});

describe('the answer', () => {
  test('names the winner, its lead, and where low-bit loses', () => {
    const report = compare(fleet());
    const answers = answersOf(report);
    expect(headline(answers, report)).toBe('Server, with native, is fastest in all 3 families');
    expect(answers[0].standings[1]).toMatchObject({
      machine: 'Laptop',
      backend: 'native',
      medianNs: expect.closeTo((answers[0].best.medianNs * 4) / 2.2),
    });
    expect(answers[0].best).toMatchObject({
      workload: 'attention/sage-vb',
      shape: 'n=1024',
      threads: 2,
    });
    expect(lowBitLosses(report).map(({ workload }) => workload)).toEqual([
      'optimizer/adamw-8bit',
      'optimizer/flash-adamw',
    ]);
  });

  test('takes the fastest method of a size, whatever its rates', () => {
    const method = (name: string, ns: number, eps: number) =>
      row(`optimizer/${name}`, ns, { params: { n: 64, eps }, ops: 100 });
    const rows = [method('slow', 30, 1e-30), method('quick', 10, 1e-8)];
    const [{ best }] = answersOf(compare([source('A', rows)]));
    expect(best.workload).toBe('optimizer/quick');
  });

  test('is not won by smaller work, a software adapter or a wrong answer', () => {
    const report = compare([
      source('Slow', [row('gemm/f32', 200), row('gemm/f32', 1, { params: { n: 2 } })]),
      source('Fast', [row('gemm/f32', 100)]),
      source('Soft', [row('gemm/f32', 1, { deviceKind: 'software' })]),
      source('Wrong', [row('gemm/f32', 1, { status: 'wrong' })]),
    ]);
    expect(answersOf(report)[0].standings).toMatchObject([
      { machine: 'Fast', medianNs: 100 },
      { machine: 'Slow', medianNs: 200 },
    ]);
  });
});

describe('joining', () => {
  const shard = (index: number, count: number, label = 'A', run: Run = {}) => ({
    ...source(label, [row('gemm/f32', 100, { params: { n: index } })], {
      run: { plan: 'p', shard: { index, count }, ...run },
    }),
    name: `${label}${index}.json`,
  });

  test('names missing and duplicate shards, and counts a copy once', () => {
    const { notices, rows } = compare([shard(1, 9), shard(3, 9), shard(3, 9)]);
    expect(notices).toContain('A: missing shards 2/9, 4 to 9/9');
    expect(notices).toContain('A: duplicate shard 3/9, in A3.json, A3.json');
    expect(rows.map(({ samplesNs }) => samplesNs?.length)).toEqual([3, 3]);
  });

  test('takes shards on unlike nodes as one run, and one plan on two machines as two', () => {
    expect(compare([shard(1, 2, 'A'), shard(2, 2, 'B')]).notices).toEqual([]);
    expect(compare([shard(1, 2, 'A'), shard(2, 2, 'A'), shard(1, 2, 'B')]).notices).toEqual([
      'B: missing shard 2/2',
    ]);
  });

  test('shows the rows that an interrupted run did not reach', () => {
    const planned = [1, 2].map((n) => ({
      workload: 'gemm/f32',
      params: { n },
      backend: 'wasm',
      threads: 1,
    }));
    const { rows, notices } = compare([shard(1, 1, 'A', { planned, interrupted: true })]);
    expect(rows.map(({ status }) => status)).toEqual(['ok', 'missing']);
    expect(notices).toEqual(['A1.json: the run was interrupted']);
  });

  test('pools repeated runs, in which one wrong answer counts', () => {
    const joined = (other: Row) =>
      compare([source('A', [row('gemm/f32', 100)]), source('A', [other])]).rows;
    expect(joined(row('gemm/f32', 200))).toMatchObject([{ medianNs: 149 }]);
    expect(joined(row('gemm/f32', 1, { status: 'wrong' }))).toMatchObject([
      { status: 'wrong', medianNs: undefined },
    ]);
  });

  test('keeps like-named machines apart by what differs', () => {
    const on = (runtime: string) =>
      source('', [], { machine: { cpu: 'Intel(R) Xeon(R) CPU @ 2GHz', runtime } });
    expect(compare([on('Node 20'), on('Node 24')]).machines.map(({ label }) => label)).toEqual([
      'Intel Xeon (Node 20)',
      'Intel Xeon (Node 24)',
    ]);
  });
});

test('a target is met, missed, undecided or not measured', () => {
  const target = (atLeast: number, workload: string) => ({
    backend: 'wasm',
    workload: 'gemm/int8',
    shape: ['small', { n: 64 }] as [string, Row['params']],
    against: { name: 'f32', workload },
    atLeast,
  });
  const report = compare([source('A', [row('gemm/f32', 200), row('gemm/int8', 100)])]);
  const table = targetsTable(
    [target(1.5, 'gemm/f32'), target(2.5, 'gemm/f32'), target(1, 'gemm/x')],
    report,
  );
  expect(table).toMatch(/1\.50× \| met: 2\.00×.*\n.*2\.50× \| MISSED: 2\.00×.*\n.*not measured/);
  expect(targetsTable([target(1.95, 'gemm/f32'), target(2.05, 'gemm/f32')], report)).toMatch(
    /undecided: 2\.00×.*\n.*undecided: 2\.00×/,
  );

  const two = compare([
    source('A', [row('gemm/f32', 200), row('gemm/int8', 100)]),
    source('B', [row('gemm/f32', 200)]),
  ]);
  const [, onB] = targetsTable([target(1.5, 'gemm/f32'), target(1, 'gemm/x')], two).split('On B');
  expect(onB).toContain('1.00× | not measured');
  expect(onB).not.toContain('1.50×');
});
