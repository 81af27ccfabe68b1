import { byteLengthOf, elementCount, type HostTensor, LowbitError } from '@lowbit/core';
import fc from 'fast-check';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { readText, writeFileAtomic } from '../src/files.ts';
import { decodeSafetensors, decodeText, safetensorsParts } from '../src/index.ts';
import { openSafetensors, writeSafetensors } from '../src/tensor-file.ts';

const folder = mkdtempSync(join(tmpdir(), 'lowbit-io-'));
afterAll(() => rmSync(folder, { recursive: true }));

const seeded = { seed: 1, numRuns: 200 };
const encode = (tensors: Record<string, HostTensor>) =>
  new Uint8Array(Buffer.concat(safetensorsParts(tensors)));

const anyTensor = fc
  .tuple(
    fc.constantFrom(...(['f32', 'f16', 'bf16', 'i32', 'i16', 'i8', 'u8'] as const)),
    fc.array(fc.nat(4), { maxLength: 3 }),
  )
  .chain(([dtype, shape]) => {
    const length = byteLengthOf(dtype, elementCount(shape));
    return fc
      .uint8Array({ minLength: length, maxLength: length })
      .map((bytes) => ({ dtype, shape, bytes }));
  });
const anyTensors = fc.dictionary(
  fc.oneof(fc.string({ unit: 'grapheme' }), fc.constant('__proto__')),
  anyTensor,
  { maxKeys: 4 },
);

function withHeader(header: unknown, dataBytes: number): Uint8Array {
  const json = Buffer.from(JSON.stringify(header));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(json.length));
  return Buffer.concat([length, json, Buffer.alloc(dataBytes)]);
}
const entry = (dtype: string, shape: unknown, ...offsets: number[]) => ({
  dtype,
  shape,
  data_offsets: offsets,
});

describe('safetensors', () => {
  it('reads back what it writes', () => {
    fc.assert(
      fc.property(anyTensors, (tensors) => {
        const file = decodeSafetensors(encode(tensors));
        expect(file.entries.size).toBe(Object.keys(tensors).length);
        for (const [name, tensor] of Object.entries(tensors))
          expect(file.tensor(name)).toEqual(tensor);
      }),
      seeded,
    );
  });

  it('refuses a file cut anywhere', () => {
    fc.assert(
      fc.property(anyTensors, fc.nat(), (tensors, cut) => {
        const bytes = encode(tensors);
        expect(() => decodeSafetensors(bytes.subarray(0, cut % bytes.length), 'f')).toThrow(
          /^f: .*(truncated|too few)/,
        );
      }),
      seeded,
    );
  });

  it('gives whole tensors or a one-line error, whatever byte is damaged', () => {
    fc.assert(
      fc.property(anyTensors, fc.nat(), fc.nat(255), (tensors, place, value) => {
        const bytes = encode(tensors);
        bytes[place % bytes.length] = value;
        let read: HostTensor[] = [];
        try {
          const file = decodeSafetensors(bytes);
          read = [...file.entries.keys()].map(file.tensor);
        } catch (error) {
          expect(error).toBeInstanceOf(LowbitError);
          expect(String(error)).not.toContain('\n');
        }
        for (const { dtype, shape, bytes } of read)
          expect(bytes.length).toBe(byteLengthOf(dtype, elementCount(shape)));
      }),
      { ...seeded, numRuns: 600 },
    );
  });

  it.each([
    [
      withHeader({ x: entry('F32', [4], 0, 8) }, 8),
      'mislabelled: F32 [4] needs 16 bytes, but it has 8',
    ],
    [withHeader({ x: entry('I8', [4], 0, 4), y: entry('I8', [4], 2, 6) }, 6), 'overlaps'],
    [withHeader({ x: entry('I8', [4], 2, 6) }, 6), 'belong to no tensor'],
    [withHeader({ x: entry('I8', [-4], 0, 4) }, 4), 'needs a shape'],
    [withHeader({ x: entry('C64', [1], 0, 8) }, 8), 'is C64, which lowbit has no type for'],
    [withHeader({ y: entry('I8', [1], 0, 1) }, 1), 'no tensor named "x"; it has "y"'],
    [withHeader([], 0), 'not an object'],
    [Buffer.from('PK\x03\x04\x14\0\x08\x08'), 'a zip archive'],
    [Buffer.from('version https://'), 'Git LFS'],
  ])('names fault %#', (bytes, message) => {
    expect(() => decodeSafetensors(bytes).tensor('x')).toThrow(message);
  });

  it('ignores a tensor of a foreign type that is not asked for', () => {
    const bytes = withHeader({ z: entry('C64', [1], 0, 8), x: entry('I8', [2], 8, 10) }, 10);
    expect(decodeSafetensors(bytes).tensor('x').shape).toEqual([2]);
  });

  it('reads single tensors and metadata from a file', async () => {
    const path = join(folder, 'new', 'a.safetensors');
    const x = { dtype: 'i8', shape: [3], bytes: Uint8Array.of(1, 2, 3) } as const;
    await writeSafetensors(
      path,
      { x, y: { dtype: 'f32', shape: [], bytes: new Uint8Array(4) } },
      { note: 'é' },
    );
    const file = await openSafetensors(path);
    expect([await file.read('x'), file.metadata]).toEqual([x, { note: 'é' }]);
  });
});

describe('text', () => {
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');

  it.each([
    Buffer.from('\ufeffaé\r\n😀\r'),
    utf16('\ufeffaé\r\n😀\n'),
    utf16('\ufeffaé\n😀\n').swap16(),
    utf16('aé\n😀\n'),
    utf16('aé\n😀\n').swap16(),
  ])('reads form %# like a clean file', (bytes) => {
    expect(decodeText(bytes, 'f')).toBe('aé\n😀\n');
  });

  it('refuses a legacy code page', () => {
    expect(() => decodeText(Buffer.from('café!', 'latin1'), 'f')).toThrow('f: not valid UTF-8');
  });

  it('names a file that is missing, a folder or too large', async () => {
    writeFileSync(join(folder, 'long'), 'abc');
    await expect(readText(join(folder, 'none'))).rejects.toThrow('none: no such file');
    await expect(readText(folder)).rejects.toThrow('it is a folder');
    await expect(readText(join(folder, 'long'), { maxBytes: 2 })).rejects.toThrow(
      'limit of 2 bytes',
    );
  });
});

describe('atomic writes', () => {
  it.skipIf(process.platform === 'win32')(
    'keep the old file when the new one does not fit',
    async () => {
      const path = join(folder, 'full', 'kept');
      await writeFileAtomic(path, 'old');
      const script = `process.on('SIGXFSZ', () => {});
      const { writeFileAtomic } = await import(${JSON.stringify(new URL('../src/files.ts', import.meta.url))});
      await writeFileAtomic(${JSON.stringify(path)}, new Uint8Array(2 ** 22)).catch(({ message }) => console.log(message));`;
      const limited = [
        '-c',
        'ulimit -f 1024; exec "$0" --import tsx --input-type=module -e "$1"',
        process.execPath,
        script,
      ];
      expect(spawnSync('sh', limited, { encoding: 'utf8' }).stdout).toContain(
        'would pass the size limit',
      );
      expect([readFileSync(path, 'utf8'), readdirSync(join(folder, 'full'))]).toEqual([
        'old',
        ['kept'],
      ]);
    },
  );
});
