import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, it } from 'vitest';
import { parseTable } from '../src/csv.ts';
import { readUnpacked } from '../src/files.ts';
import { decodeIdx } from '../src/idx.ts';
import { readLabelled } from '../src/labelled-files.ts';

const root = mkdtempSync(join(tmpdir(), 'lowbit-labelled-'));
afterAll(() => rmSync(root, { recursive: true }));

function folderOf(files: Record<string, Uint8Array>): string {
  const folder = mkdtempSync(join(root, 'data-'));
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(folder, name), bytes);
  return folder;
}

const idx = (shape: number[], bytes: number[], type = 8) =>
  Buffer.from([0, 0, type, shape.length, ...shape.flatMap((size) => [0, 0, 0, size]), ...bytes]);

describe('tables', () => {
  const plain = 'a,b,kind\n1.5,-2,big cat\n0.25,3000,ant\n4,1e-1,big cat\n';
  const expected = {
    values: new Float32Array([1.5, -2, 0.25, 3000, 4, 0.1]),
    labels: new Int32Array([1, 0, 1]),
    classes: ['ant', 'big cat'],
  };

  it.each(
    Object.entries({
      plain,
      'no header': plain.slice(plain.indexOf('\n') + 1),
      tabs: plain.replaceAll(',', '\t'),
      'semicolons and decimal commas': plain.replaceAll(',', ';').replaceAll('.', ','),
      'quoted decimal commas': plain.replace(/(\d)\.(\d+)/g, '"$1,$2"'),
      'grouped digits': plain.replace('3000', '"3,000.0"'),
      'a title, a comment and empty rows': `Animals, 2024\n\n# by hand\n${plain.replace('ant\n', 'ant\n,,\n')}\n`,
      "Excel's separator line": `sep=;\n${plain.replaceAll(',', ';')}`,
      'spaces and trailing separators': plain.replaceAll(',', ' , ').replaceAll('\n', ',\n'),
      "pandas's index": ',a,b,kind\n0,1.5,-2,big cat\n1,0.25,3000,ant\n2,4,0.1,big cat',
      'labels first': 'big cat,1.5,-2\nant,0.25,3000\nbig cat,4,0.1',
    }),
  )('%s', (_, text) => {
    expect(parseTable(text, 't.csv')).toMatchObject(expected);
  });

  it('reads gzipped UTF-16 with Windows line ends', async () => {
    const bytes = gzipSync(Buffer.from(`\ufeff${plain.replaceAll('\n', '\r\n')}`, 'utf16le'));
    expect(await readLabelled(join(folderOf({ 't.csv.gz': bytes }), 't.csv.gz'))).toMatchObject(
      expected,
    );
  });

  it('finds numeric labels by name, by number, or last', () => {
    const classesOf = (text: string, label?: string) => parseTable(text, 't.csv', label).classes;
    expect(classesOf('Label,x\n10,1\n9.0,2')).toEqual(['9', '10']);
    expect(classesOf('a,b\n10,1\n9,2')).toEqual(['1', '2']);
    for (const label of ['a', '1']) expect(classesOf('a,b\n10,1\n9,2', label)).toEqual(['9', '10']);
  });

  it('takes a label and a square of bytes for an image', () => {
    const rows = [3, 5].map((label) => [label, ...new Array<number>(100).fill(255)].join());
    expect(parseTable(rows.join('\n'), 't.csv')).toMatchObject({
      image: [10, 10, 1],
      classes: ['3', '5'],
    });
  });

  it.each([
    [plain.replace('3000', 'n/a'), 't.csv:3: column "b" is "n/a", which is not a number'],
    [plain.replace('1.5,-2', '?,?'), 't.csv:2: column "a" is "?"'],
    [plain.replace('0.25', '#N/A'), 't.csv:3: column "a" is "#N/A"'],
    [plain.replace('0.25', ''), 't.csv:3: column "a" is empty'],
    [plain.replace('3000', '1e39'), 'too large for f32'],
    [plain.replace('4,', ''), 't.csv:4: the row has 2 values, but the table 3 columns'],
    [plain.replace('ant', '"ant'), /t\.csv: Quote Not Closed/],
    ['1,NA,3\n1,2,3\n4,5,6', 't.csv:1: column 2 is "NA"'],
    ['a,b\n1,0.5', 'is a fraction, not a class'],
    ['a\tb\n1,234\t1\n2,500\t2', 'may mark decimals or thousands'],
    ['a,b,kind\n', 'no rows of numbers'],
    ['', 'it is empty'],
  ])('refuses %j', (text, reason) => {
    expect(() => parseTable(text, 't.csv')).toThrow(reason);
  });
});

describe('IDX', () => {
  const training = {
    'train-images-idx3-ubyte.gz': gzipSync(idx([2, 1, 2], [1, 2, 3, 4])),
    'train-labels-idx1-ubyte': idx([2], [7, 3]),
  };

  it('joins training and test files, from the folder or from the images', async () => {
    const folder = folderOf({
      ...training,
      't10k-images.idx3-ubyte': idx([1, 1, 2], [5, 6]),
      't10k-labels.idx1-ubyte': idx([1], [7]),
    });
    for (const path of [folder, join(folder, 'train-images-idx3-ubyte.gz')]) {
      expect(await readLabelled(path)).toMatchObject({
        values: new Uint8Array([1, 2, 3, 4, 5, 6]),
        image: [1, 2, 1],
        labels: new Int32Array([1, 0, 1]),
        testCount: 1,
      });
    }
  });

  it('reads wider types as big-endian', () => {
    expect(decodeIdx(idx([2], [1, 0, 255, 254], 0x0b), 'f').values).toEqual(
      new Float32Array([256, -2]),
    );
  });

  it.each([
    [
      { 'train-labels-idx1-ubyte': idx([3], [1, 2, 3]) },
      'has 3 labels, but train-images-idx3-ubyte.gz has 2 images',
    ],
    [{ 'train-images-idx3-ubyte.gz': idx([200, 200, 200], [1]) }, 'truncated'],
    [
      { 'train-images-idx3-ubyte.gz': training['train-images-idx3-ubyte.gz'].subarray(0, 20) },
      'damaged gzip data',
    ],
    [{ 'other-images-idx3-ubyte': idx([1, 1, 1], [1]) }, 'several sets of images'],
  ])('refuses damaged sets (%#)', async (changes, reason) => {
    await expect(readLabelled(folderOf({ ...training, ...changes }))).rejects.toThrow(reason);
  });

  it('stops unpacking at the limit', async () => {
    const folder = folderOf({ big: gzipSync(Buffer.alloc(2 ** 22)) });
    await expect(readUnpacked(join(folder, 'big'), { maxBytes: 2 ** 16 })).rejects.toThrow(
      'more than the limit',
    );
  });
});
