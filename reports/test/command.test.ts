import { parseResults } from '@lowbit/reports/parse';
import { parse } from 'csv-parse/sync';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith, lowbit, root } from './command.ts';
import { row, source } from './fixtures.ts';

const { results } = source('Büro', [row('gemm/f32', 200), row('gemm/int8', 100)]);
const text = JSON.stringify(results, null, 2);

test('files with a BOM, CRLF or UTF-16 give the same report as a clean one', () => {
  const windows = `\uFEFF${text.replaceAll('\n', '\r\n')}`;
  const folder = folderWith({ clean: text, bom: windows, utf16: Buffer.from(windows, 'utf16le') });
  const [clean, ...others] = ['clean', 'bom', 'utf16'].map(
    (name) => lowbit(folder, ['report', name, '--format', 'csv']).stdout,
  );
  expect(clean).toContain('Büro,gemm/int8,n=64');
  expect(others).toEqual([clean, clean]);
});

test('a folder of shards makes report.html, with a warning for the missing one', () => {
  const shard = (index: number) => ({
    ...results,
    results: [],
    run: { shard: { index, count: 3 } },
  });
  const folder = folderWith({ 'runs/1/results.json': shard(1), 'runs/3/results.json': shard(3) });
  expect(lowbit(folder, ['report', 'runs'])).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('missing shard 2/3'),
  });
  expect(readFileSync(join(folder, 'report.html'), 'utf8')).toContain('missing shard 2/3');
});

test.each([
  [['good.json', 'cut.json'], 'cut.json: the file is truncated'],
  [['good.json', '--out', './good.json'], 'would overwrite a results file'],
  [['good.json', '--out', 'other.json'], 'would overwrite a results file'],
  [['good.json'], 'report.html is not a page that lowbit wrote'],
  [['.'], 'holds no results.json'],
])('report %j gives one line and exit code 2, and writes nothing', (args, message) => {
  const files = {
    'cut.json': text.slice(0, 200),
    'good.json': text,
    'other.json': text,
    'report.html': 'my own page',
  };
  const folder = folderWith(files);
  const { status, stderr } = lowbit(folder, ['report', ...args]);
  expect([status, stderr.trim().split('\n')]).toEqual([2, [expect.stringContaining(message)]]);
  expect(readdirSync(folder).sort()).toEqual(Object.keys(files));
  for (const [name, content] of Object.entries(files))
    expect(readFileSync(join(folder, name), 'utf8')).toBe(content);
});

test("the first release's results load whole, and are compared as it compared them", () => {
  const folder = join(root, 'reports', 'test', 'first-release');
  const [json, then] = ['results.json', 'report.csv'].map((name) =>
    readFileSync(join(folder, name), 'utf8'),
  );
  expect(parseResults(json, 'results.json')).toEqual(JSON.parse(json));
  const now = lowbit(folder, ['report', '.', '--format', 'csv']).stdout;
  expect(parse(now, { columns: true })).toMatchObject(parse(then, { columns: true }));
});
