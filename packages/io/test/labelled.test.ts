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

describe('CIFAR', () => {
  /** Red is the row, green the column, and blue the class. */
  function record(...labels: number[]): Buffer {
    const plane = (of: (pixel: number) => number) =>
      Array.from({ length: 1024 }, (_, pixel) => of(pixel));
    const [rows, columns] = [plane((pixel) => pixel >> 5), plane((pixel) => pixel % 32)];
    return Buffer.from([...labels, ...rows, ...columns, ...plane(() => labels[labels.length - 1])]);
  }
  const second = Buffer.concat([record(9), record(0)]);
  const ten = {
    'data_batch_1.bin': record(4),
    'data_batch_2.bin': second,
    'data_batch_2.bin.gz': gzipSync(second),
    'test_batch.bin.gz': gzipSync(record(9)),
  };

  it('joins the batches, and puts the channels last', async () => {
    const { values, labels, ...rest } = await readLabelled(folderOf(ten));
    expect(rest).toMatchObject({ image: [32, 32, 3], classes: ['0', '4', '9'], testCount: 1 });
    expect([...labels]).toEqual([1, 2, 0, 2]);
    const pixel = 3 * (1024 + 5 * 32 + 7);
    expect([...values.subarray(pixel, pixel + 3)]).toEqual([5, 7, 9]);
  });

  it.each([
    ['data_batch_2.bin.gz', 3, 1],
    ['test_batch.bin.gz', 1, 0],
  ])('takes %s without the other batches', async (name, count, testCount) => {
    const data = await readLabelled(join(folderOf(ten), name));
    expect([data.labels.length, data.testCount]).toEqual([count, testCount]);
    expect(data.notes[0]).toContain(name);
  });

  it("takes CIFAR-100's fine labels", async () => {
    const files = { 'train.bin': record(19, 99), 'test.bin': record(3, 42) };
    const { classes, values } = await readLabelled(folderOf(files));
    expect(classes).toEqual(['42', '99']);
    expect([...values.subarray(-3)]).toEqual([31, 31, 42]);
  });

  const pickle = Buffer.from('\x80\x02}q\x01(U\x04data', 'latin1');
  const archive = gzipSync(Buffer.alloc(1024));

  it.each<[Record<string, Uint8Array>, string, RegExp]>([
    [{ 'data_batch_1.bin': record(1).subarray(1) }, '', /batch_1.bin: truncated.*records of 3073/],
    [{ 'train.bin': record(1) }, '', /not a binary file of CIFAR-100/],
    [{ 'train.bin': Buffer.of() }, '', /train.bin: it is empty/],
    [{ ...ten, 'data_batch_3.bin': record(10) }, '', /image 1 has the label 10.*0 to 9/],
    [{ ...ten, 'train.bin': record(1, 1) }, '', /both CIFAR-10 and CIFAR-100/],
    [{ data_batch_1: pickle }, '', /pickles are not read: take the binary version/],
    [{ train: pickle, test: pickle, meta: pickle }, '', /pickles are not read/],
    [{ data_batch_1: pickle }, 'data_batch_1', /a Python pickle.*the binary version/],
    [{ 'cifar-10-python.tar.gz': archive }, 'cifar-10-python.tar.gz', /the binary version/],
    [{ 'cifar-10-binary.tar.gz': archive }, 'cifar-10-binary.tar.gz', /an archive; unpack it/],
    [{ 'cifar-100-binary.tar.gz': archive }, '', /unpack cifar-100-binary.tar.gz with tar/],
    [{ 'cifar-10-batches-bin': archive }, '', /name the folder cifar-10-batches-bin inside/],
  ])('says what is wrong with files %#', async (files, name, reason) => {
    await expect(readLabelled(join(folderOf(files), name))).rejects.toThrow(reason);
  });
});
