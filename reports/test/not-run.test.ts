import { compare, renderHtml, type Run } from '@lowbit/reports';
import { renderCsv } from '@lowbit/reports/formats/csv';
import { renderMarkdown } from '@lowbit/reports/formats/markdown';
import { renderGoogleBenchmark } from '@lowbit/reports/formats/trackers';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { folderWith, lowbit } from './command.ts';
import { row, source } from './fixtures.ts';

const planned = ['gemm/f32', 'gemm/int8', 'gemm/int4'].map((workload) => ({
  workload,
  params: { n: 64 },
  backend: 'wasm',
  threads: 1,
}));

const budgeted = (run: Run = {}) =>
  source(
    'A',
    [
      row('gemm/f32', 200, { samplesNs: [[200]] }),
      row('gemm/int8', 100, { samplesNs: [[100], []] }),
    ],
    { run: { planned, budgetSeconds: 60, ...run } },
  );

test('rows that a budget left out are not run in every format, and are no problem', () => {
  const report = compare([budgeted()]);
  expect(report).toMatchObject({
    rows: [{ status: 'ok' }, { status: 'ok', overF32: { ratio: 2 } }],
    notRun: [{ workload: 'gemm/int4', shape: 'n=64' }],
    notices: [],
  });
  const [html, markdown] = [renderHtml([budgeted()], ''), renderMarkdown(report)];
  for (const text of [html, markdown]) {
    expect(text).toMatch(/1 row not run within the time budget[^]*gemm\/int4/);
    expect(text).not.toMatch(/Wrong and missing|failed or missing|NaN/);
  }
  expect(parse(renderCsv(report), { columns: true })).toMatchObject([
    { status: 'ok', processes: '1' },
    { status: 'ok', processes: '1', overF32: '2', overF32Low: '' },
    { status: 'not run', workload: 'gemm/int4' },
  ]);
  expect(renderGoogleBenchmark(report)).not.toContain('error_occurred');
});

test.each<Run>([{ interrupted: true }, { budgetSeconds: undefined }])(
  'they are missing in a run with %j, also beside one with a budget',
  (run) => {
    for (const others of [[], [budgeted()]]) {
      const { rows, notRun } = compare([...others, budgeted(run)]);
      expect([rows.at(-1)?.status, notRun]).toEqual(['missing', []]);
    }
  },
);

test('rows that a person stopped are not run, and are no problem', () => {
  const html = renderHtml([budgeted({ interrupted: true, stopped: true })], '');
  expect(html).toContain('1 row not run before the run was stopped');
  expect(html).not.toMatch(/Wrong and missing|failed or missing|was interrupted/);
});

test('a row that another file holds was run', () => {
  expect(compare([budgeted(), source('A', [row('gemm/int4', 50)])]).notRun).toEqual([]);
});

test('lowbit report counts them, with no warning', () => {
  const folder = folderWith({ 'results.json': budgeted().results });
  expect(lowbit(folder, ['report', '.', '--format', 'md'])).toMatchObject({
    status: 0,
    stderr: '1 row not run within the time budget\n',
  });
});
