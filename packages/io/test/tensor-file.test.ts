import { bytesOf, decodeValues, elementCount, type HostTensor } from '@lowbit/core';
import {
  appendFileSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, expect, test } from 'vitest';
import { openSafetensors, readSafetensors, writeSafetensors } from '../src/tensor-file.ts';

const root = mkdtempSync(join(tmpdir(), 'lowbit-tensors-'));
afterAll(() => rmSync(root, { recursive: true }));

const u8 = (...values: number[]) =>
  ({ dtype: 'u8', shape: [values.length], bytes: Uint8Array.from(values) }) as const;
const valuesOf = ({ dtype, shape, bytes }: HostTensor) => [
  ...decodeValues(dtype, bytes, elementCount(shape)),
];

function headOf(header: object): Buffer {
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([bytesOf(BigUint64Array.of(BigInt(json.length))), json]);
}

function stored(dtype: string, length: number, data: ArrayBufferView): string {
  const path = join(root, 'typed');
  const x = { dtype, shape: [length], data_offsets: [0, data.byteLength] };
  writeFileSync(path, Buffer.concat([headOf({ x }), bytesOf(data)]));
  return path;
}

test.each([
  ['I64', BigInt64Array.of(-(2n ** 31n), 7n), 'i32', [-(2 ** 31), 7]],
  ['U64', BigUint64Array.of(2n ** 31n - 1n), 'i32', [2 ** 31 - 1]],
  ['U32', Uint32Array.of(70_000), 'i32', [70_000]],
  ['U16', Uint16Array.of(65_535), 'i32', [65_535]],
  ['I16', Int16Array.of(-32_768), 'i16', [-32_768]],
  ['BOOL', Uint8Array.of(0, 1, 255), 'u8', [0, 1, 1]],
  [
    'F64',
    Float64Array.of(0.1, 1e-60, -Infinity, NaN),
    'f32',
    [Math.fround(0.1), 0, -Infinity, NaN],
  ],
  ['F8_E4M3', Uint8Array.of(0x01, 0x38, 0xfe, 0x7f), 'f16', [2 ** -9, 1, -448, NaN]],
  ['F8_E5M2', Uint8Array.of(0x01, 0x7b, 0xfc, 0x7d), 'f16', [2 ** -16, 57_344, -Infinity, NaN]],
  ['F8_E4M3FNUZ', Uint8Array.of(0x01, 0x7f, 0x80), 'f16', [2 ** -10, 240, NaN]],
  ['F8_E5M2FNUZ', Uint8Array.of(0x01, 0xff, 0x80), 'f16', [2 ** -17, -57_344, NaN]],
  ['F8_E8M0', Uint8Array.of(0, 127, 255), 'f32', [2 ** -127, 1, NaN]],
  ['F4', Uint8Array.of(0xf1), 'f16', [0.5, -6]],
])('%s is read', async (type, data, dtype, values) => {
  const { x } = (await readSafetensors(stored(type, values.length, data))).tensors;
  expect([x.dtype, valuesOf(x)]).toEqual([dtype, values]);
});

test.each([
  ['I64', BigInt64Array.of(2n ** 32n), 'element 0 is 4294967296, which is past the range of i32'],
  ['U64', BigUint64Array.of(2n ** 64n - 1n), 'is 18446744073709551615'],
  ['U32', Uint32Array.of(2 ** 31), 'past the range of i32'],
  ['F64', Float64Array.of(1e39), 'past the range of f32'],
  ['F64', Float64Array.of(1e-60), 'too small for f32'],
  ['C64', Float32Array.of(1, 2), 'has no type for'],
])('a %s that does not fit opens, and fails when it is read', async (type, data, message) => {
  const file = await openSafetensors(stored(type, 1, data));
  await expect(file.read('x')).rejects.toThrow(message);
  expect(await file.readStored('x')).toEqual(bytesOf(data));
});

// NTFS would fill the hole with zeros.
test.skipIf(process.platform === 'win32')('a tensor past 4 GiB of a file is read', async () => {
  const [path, size] = [join(root, 'huge'), 5 * 2 ** 30];
  const head = headOf({
    first: { dtype: 'U8', shape: [size], data_offsets: [0, size] },
    last: { dtype: 'U8', shape: [2], data_offsets: [size, size + 2] },
  });
  writeFileSync(path, head);
  truncateSync(path, head.length + size);
  appendFileSync(path, Uint8Array.of(4, 2));
  expect(await (await openSafetensors(path)).read('last')).toEqual(u8(4, 2));
});

test('shards open by their index, or by their folder', async () => {
  const folder = join(root, 'model');
  const [one, two] = [1, 2].map((shard) => `model-0000${shard}-of-00002.safetensors`);
  const index = join(folder, 'model.safetensors.index.json');
  const whole = { tensors: { a: u8(1), b: u8(2) }, metadata: { format: 'pt' } };
  mkdirSync(folder);
  await expect(openSafetensors(folder)).rejects.toThrow('no .safetensors file');
  await writeSafetensors(join(folder, one), { a: u8(1) }, whole.metadata);
  await expect(openSafetensors(folder)).rejects.toThrow('one of 2 shards, but it has 1');
  await writeSafetensors(join(folder, two), { b: u8(2) });
  expect(await readSafetensors(folder)).toEqual(whole);
  await writeSafetensors(join(folder, 'other.safetensors'), { a: u8(3) });
  await expect(openSafetensors(folder)).rejects.toThrow('both have a tensor "a"');

  const withIndex = (map: object) => writeFileSync(index, JSON.stringify({ weight_map: map }));
  withIndex({ a: one, b: two });
  for (const path of [folder, index, pathToFileURL(index)])
    expect(await readSafetensors(path)).toEqual(whole);
  for (const [file, message] of [
    [one, 'it lacks tensor "b"'],
    ['gone', 'no such file'],
    ['../typed', "in a file of the index's folder"],
  ]) {
    withIndex({ a: one, b: file });
    await expect(openSafetensors(folder)).rejects.toThrow(message);
  }
});

test('a file that is replaced after it was opened is not read', async () => {
  const path = join(root, 'replaced');
  await writeSafetensors(path, { a: u8(1) });
  const file = await openSafetensors(path);
  await writeSafetensors(path, { b: u8(2) });
  await expect(file.read('a')).rejects.toThrow('has changed since it was opened');
});

test('writing takes arrays as they are at the call, and calls functions in turn', async () => {
  const [path, a, shared] = [join(root, 'streamed', 'file'), u8(1), new Uint8Array(1)];
  const later = (value: number) => ({ ...a, bytes: () => shared.fill(value) });
  const writing = writeSafetensors(path, { a, b: later(2), c: later(3) });
  a.bytes[0] = 9;
  await writing;
  const written = { a: u8(1), b: u8(2), c: u8(3) };
  expect((await readSafetensors(path)).tensors).toEqual(written);

  const mine = new Error('mine');
  const failing = { ...a, bytes: () => Promise.reject(mine) };
  await expect(writeSafetensors(path, { failing })).rejects.toBe(mine);
  const short = { ...a, bytes: () => new Uint8Array() };
  await expect(writeSafetensors(path, { short })).rejects.toThrow('needs 1 bytes, but it has 0');
  expect((await readSafetensors(path)).tensors).toEqual(written);
  expect(readdirSync(join(root, 'streamed'))).toEqual(['file']);
});
