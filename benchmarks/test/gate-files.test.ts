import { gateFiles } from '@lowbit/benchmarks/gate/from-files';
import type { Row } from '@lowbit/reports';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { convert } from 'xmlbuilder2';
import { cli, folderWith, lowbit, root } from '../../reports/test/command.ts';
import { hostileText, row, source } from '../../reports/test/fixtures.ts';

const measured = {
  error: { cosine: 0.9999, relativeL1: 0.01 },
  stateBytes: 1000,
  bytesMoved: 1000,
};
const timed = (medianNs: number, more: Partial<Row> = {}) =>
  row('gemm/int8', medianNs, { ...measured, ...more });
const file = (...rows: Row[]) => source('A', rows).results;
const judge = (base: Row[], head: Row[]) =>
  gateFiles(source('A', base), source('A', head), { thresholdPercent: 5, keep: () => true });

test.each<[string, Row]>([
  ['same', timed(100)],
  ['same', timed(101, { variant: 'relaxed' })],
  ['same', timed(100, { params: { n: 64, newFlag: false } })],
  ['missing', timed(100, { params: { n: 64, newFlag: true } })],
  ['faster', timed(50)],
  ['slower', timed(200)],
  ['slower', timed(200, { samplesNs: [[200]] })],
  ['inconclusive', timed(108)],
  ['wrong', timed(50, { status: 'wrong' })],
  ['wrong', timed(50, { status: 'error' })],
  ['wrong', timed(50, { error: { cosine: 0.9999, relativeL1: 0.012 } })],
  ['wrong', timed(50, { error: { cosine: 0.999, relativeL1: 0.01 } })],
  ['wrong', timed(50, { error: { cosine: 0.9999, relativeL1: null } })],
  ['wrong', timed(50, { stateBytes: 1100 })],
  ['wrong', timed(50, { bytesMoved: 1100 })],
  ['missing', timed(50, { status: 'unsupported' })],
  ['missing', timed(50, { deviceKind: 'software' })],
  ['missing', timed(50, { params: { n: 32 } })],
  ['missing', timed(0, { samplesNs: [[]] })],
])('head %# is %s', (verdict, head) => {
  expect(judge([timed(100)], [head]).rows.map((result) => result.verdict)).toEqual([verdict]);
});

describe.each(['hardware', 'software', 'emulated'] as const)(
  'on a device that is %s',
  (deviceKind) => {
    const counted = (launches?: number, driverCalls?: number) =>
      timed(100, { deviceKind, launches, driverCalls });

    test.each([
      [10, 2, { verdict: 'same' }],
      [9, 1, { verdict: 'same' }],
      [11, 2, { verdict: 'slower', reason: 'its launches grew from 10 to 11' }],
      [9, 3, { verdict: 'slower', reason: 'its driverCalls grew from 2 to 3' }],
    ])('%i launches in %i calls, after 10 in 2, are %j', (launches, calls, judgement) => {
      expect(judge([counted(10, 2)], [counted(launches, calls)]).rows).toMatchObject([judgement]);
    });

    test('a base without counts fails nothing', () => {
      const { rows } = judge([counted()], [counted(10, 2)]);
      expect(rows.filter(({ verdict }) => verdict !== 'same')).toEqual([]);
    });
  },
);

test.each([
  [1000, 1010, { verdict: 'same' }],
  [1000, 1011, { verdict: 'wrong', reason: 'its peakBytes grew from 1000 to 1011' }],
  [undefined, 1011, { verdict: 'same' }],
])("a model's peak memory of %s and then %i is %j", (before, after, judgement) => {
  const [base, head] = [before, after].map((peakBytes) => [timed(100, { tokens: 8, peakBytes })]);
  expect(judge(base, head).rows).toMatchObject([judgement]);
});

test('a new row is listed, and fails only if it is wrong', () => {
  expect(judge([], [timed(1)])).toMatchObject({ rows: [], skipped: [{ workload: 'gemm/int8' }] });
  expect(judge([], [timed(1, { status: 'wrong' })]).rows).toMatchObject([{ verdict: 'wrong' }]);
});

const files = {
  base: file(timed(100), row('fqt/psq', 100)),
  slow: file(timed(200), row('fqt/psq', 100)),
  unsure: file(timed(108), row('fqt/psq', 100)),
  elsewhere: { ...file(timed(100), row('fqt/psq', 100)), machine: { cpu: 'Other' } },
};

test.each([
  [['base', 'slow'], 1, /slower +gemm\/int8/],
  [['base', 'slow', 'fqt'], 0, /Passed/],
  [['base', 'slow', '--threshold', '150'], 0, /2 same/],
  [['base', 'unsure'], 4, /1 inconclusive/],
  [['base', 'elsewhere'], 2, /different machines \(cpu/],
  [['base', 'elsewhere', '--any-machine'], 0, /Passed/],
  [['base', 'slow', 'typo'], 2, /matches "typo"/],
  [['base', 'slow', '--threshold', 'x'], 2, /percentage/],
  [['base', 'absent'], 2, /no such file, folder or git revision/],
  [['base', '.'], 2, /cannot be compared with code/],
])('gate %j exits with %i', (args, code, message) => {
  const { status, stdout, stderr } = lowbit(folderWith(files), ['gate', ...args]);
  expect([status, stdout + stderr]).toEqual([code, expect.stringMatching(message)]);
});

test('JSON, JUnit and the job summary name the row, and keep its text as text', () => {
  const failure = timed(1, { status: 'wrong', reason: `${hostileText}\0` });
  const folder = folderWith({
    ...files,
    head: file(failure, row('fqt/psq', 108)),
    summary: 'earlier\n',
  });
  const env = { GITHUB_STEP_SUMMARY: 'summary' };
  const { stdout } = lowbit(folder, ['gate', 'base', 'head', '--json', '--junit', 'junit'], {
    env,
  });
  expect(JSON.parse(stdout)).toMatchObject({
    outcome: 'fail',
    rows: [{ verdict: 'wrong' }, { verdict: 'inconclusive' }],
  });
  const [junit, summary] = ['junit', 'summary'].map((name) =>
    readFileSync(join(folder, name), 'utf8'),
  );
  expect(convert(junit, { format: 'object' })).toMatchObject({
    testsuites: {
      testsuite: {
        '@tests': '2',
        '@failures': '1',
        '@skipped': '1',
        testcase: [{ failure: { '@type': 'wrong' } }, { skipped: {} }],
      },
    },
  });
  expect(summary).toMatch(/^earlier\n## Performance gate[^]*\| wrong \| gemm\/int8/);
  for (const text of ['<img', '\0']) expect(junit + summary).not.toContain(text);
});

describe.skipIf(process.platform === 'win32')('the Action', () => {
  test.each([
    ['slow', 1, 'fail'],
    ['unsure', 0, 'inconclusive'],
    ['$(echo base)', 2, 'error'],
  ])('on %s exits with %i', (head, code, outcome) => {
    const cwd = folderWith(files);
    const inputs = {
      GATE_BASE: 'base',
      GATE_HEAD: head,
      GATE_PATTERNS: '* \ngemm',
      GATE_THRESHOLD: '5',
      GATE_ARGUMENTS: '--backend=wasm\n',
      GATE_JUNIT: 'junit',
      GATE_CLI: cli,
    };
    const env = {
      ...process.env,
      ...inputs,
      GITHUB_STEP_SUMMARY: 'summary',
      GITHUB_OUTPUT: 'output',
    };
    const { status, stdout } = spawnSync('bash', [join(root, '.github/actions/gate/run.sh')], {
      cwd,
      env,
      encoding: 'utf8',
    });
    expect([status, readFileSync(join(cwd, 'output'), 'utf8')]).toEqual([
      code,
      `outcome=${outcome}\n`,
    ]);
    expect(stdout.includes('::warning')).toBe(outcome === 'inconclusive');
  });
});

test("a row that the head's budget left out is not compared, and is no failure", () => {
  const rows = [row('gemm/f32', 100), row('gemm/int8', 50)];
  const base = { schema: 1, machine: {}, results: rows };
  const head = { ...base, results: rows.slice(0, 1), run: { budgetSeconds: 5, planned: rows } };
  const { status, stdout } = lowbit(folderWith({ base, head }), ['gate', 'base', 'head']);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/not compared +gemm\/int8.*not run/)]);
});

test('a row that was left out by a stop is missing', () => {
  const rows = [row('gemm/f32', 100), row('gemm/int8', 50)];
  const head = source('A', rows.slice(0, 1), { run: { stopped: true, planned: rows } });
  const findings = gateFiles(source('A', rows), head, { thresholdPercent: 5, keep: () => true });
  expect(findings.rows).toMatchObject([{ verdict: 'same' }, { verdict: 'missing' }]);
});
