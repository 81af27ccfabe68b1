import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith, lowbit } from './command.ts';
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
  [['.'], 'holds no results.json'],
])('report %j gives one line and exit code 2, and writes nothing', (args, message) => {
  const folder = folderWith({ 'good.json': text, 'cut.json': text.slice(0, 200) });
  const { status, stderr } = lowbit(folder, ['report', ...args]);
  expect([status, stderr.trim().split('\n')]).toEqual([2, [expect.stringContaining(message)]]);
  expect(readdirSync(folder).sort()).toEqual(['cut.json', 'good.json']);
  expect(readFileSync(join(folder, 'good.json'), 'utf8')).toBe(text);
});
