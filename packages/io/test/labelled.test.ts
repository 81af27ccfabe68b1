import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, it } from 'vitest';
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

describe('files of tables', () => {
  const rows = Array.from(
    { length: 9000 },
    (_, row) => `${row / 4},"${row % 3 ? 'é' : 'two\nlines, ""so""'}"`,
  );
  const text = ['x,label', ...rows].join('\n');
  const windows = `\ufeff${text.replaceAll('\n', '\r\n')}`;

  it.each(
    Object.entries({
      'UTF-8': Buffer.from(text),
      'Windows line ends': Buffer.from(windows),
      'gzipped UTF-16': gzipSync(Buffer.from(windows, 'utf16le')),
    }),
  )('%s is read in blocks', async (_, bytes) => {
    const { values, classes, labels } = await readLabelled(join(folderOf({ t: bytes }), 't'));
    expect(classes).toEqual(['two\nlines, "so"', 'é']);
    expect(values.length).toBe(rows.length);
    expect(
      values.every((value, row) => value === row / 4 && labels[row] === Math.sign(row % 3)),
    ).toBe(true);
  });

  it('names a line far into the file', async () => {
    const path = join(folderOf({ t: Buffer.from(`${text}\n1`) }), 't');
    await expect(readLabelled(path)).rejects.toThrow('line 12002: the row has 1 value');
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
