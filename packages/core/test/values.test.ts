import { reference } from '@lowbit/reference';
import { expect, test, vi } from 'vitest';
import { dequantize, Device, dispose, permute, quantize, type Scheme } from '../src/index.ts';

const device = await Device.open(reference);
const contentOf = async (...args: unknown[]) => {
  const tensor = device.tensor(...(args as Parameters<Device['tensor']>));
  return [tensor.shape, [...(await tensor.read())]];
};
const parsed = (json: string) => JSON.parse(json) as unknown[];

test.each([
  ['[[[1, 2], [3, 4]]]', '[[2, 2], [1, 2, 3, 4]]'],
  ['[[[1, 2], [3, 4]], [1, 2, 2], "i4"]', '[[1, 2, 2], [1, 2, 3, 4]]'],
  ['[[[[1], [2]]]]', '[[1, 2, 1], [1, 2]]'],
  ['[3]', '[[], [3]]'],
  ['[[true, false]]', '[[2], [1, 0]]'],
  ['[[65519], [1], "f16"]', '[[1], [65504]]'],
])('the arguments %s make the tensor %s', async (args, expected) => {
  expect(await contentOf(...parsed(args))).toEqual(parsed(expected));
});

test('rows may be typed arrays, and infinity stays infinity', async () => {
  const rows = [Float32Array.of(1, -Infinity), BigInt64Array.of(3n, 4n)];
  expect(await contentOf(rows, undefined, 'f16')).toEqual([
    [2, 2],
    [1, -Infinity, 3, 4],
  ]);
});

test.each([
  ['[[[1, 2], [3]]]', 'values[1] must be a list of 2 like the first, not a list of 1'],
  ['[[[1, 2], 3]]', 'values[1] must be a list of 2 like the first, not 3'],
  ['[[1, [2]]]', 'values[1] must be a number, not a list of 1'],
  ['[[[1, "2"]]]', 'values[0][1] must be a number, not "2"'],
  ['[[1, null]]', 'values[1] must be a number, not null'],
  ['["12"]', 'values must be a list of numbers, not "12"'],
  ['[[]]', 'the size of an axis'],
  ['[[[1, 2, 3], [4, 5, 6]], [3, 2]]', 'values nested as [2, 3] do not fit f32 [3, 2]'],
  ['[[1.5], [1], "i32"]', 'holds whole numbers'],
  ['[[128], [1], "i8"]', 'holds whole numbers -128 to 127'],
  ['[[70000], [1], "f16"]', 'past the range of f16'],
  ['[[3.4e38], [1], "bf16"]', 'past the range of bf16'],
  ['[[1e39]]', 'past the range of f32'],
])('the arguments %s are refused', async (args, message) => {
  await expect(contentOf(...parsed(args))).rejects.toMatchObject({
    code: 'bad-input',
    message: expect.stringContaining(message),
  });
});

test('a tensor is not a list of values', async () => {
  await expect(contentOf(device.zeros([2]))).rejects.toThrow('must be a list of numbers');
});

test('permute counts a negative axis from the end', () => {
  expect(permute(device.zeros([2, 3, 4]), [0, -1, -2]).shape).toEqual([2, 4, 3]);
});

test('quantize refuses what its scheme would not use, and keeps a copy of it', async () => {
  const x = device.tensor([127, 1, -127, 2]);
  const scheme = { kind: 'symmetric' as const, bits: 8, per: { block: 2 } };
  const changed = (changes: object) => () => quantize(x, { ...scheme, ...changes } as Scheme);
  expect(() => quantize(x, scheme, { seed: 1 })).toThrow("rounding: 'stochastic'");
  expect(changed({ table: 'dynamic-signed' })).toThrow('only a scheme of the kind table');
  expect(changed({ per: { block: 2, rows: 1 } })).toThrow('block or rows, not both');
  const quantized = quantize(x, scheme);
  scheme.per.block = 3;
  expect(quantized.scheme.per).toEqual({ block: 2 });
  expect([...(await dequantize(quantized).read())]).toEqual([127, 1, -127, 2]);
});

test('dispose asks an object that keeps its tensors private', () => {
  const [one, listed] = [{ dispose: vi.fn() }, { dispose: vi.fn() }];
  dispose(one, [listed]);
  expect([one.dispose.mock.calls, listed.dispose.mock.calls]).toEqual([[[]], [[]]]);
});

test.each([0, 1])('an object with %i tensors may dispose itself through dispose', (count) => {
  const { liveBytes } = device.memory();
  const owner = {
    tensors: Array.from({ length: count }, () => device.zeros([4])),
    dispose: (): void => dispose(owner),
  };
  owner.dispose();
  expect(device.memory().liveBytes).toBe(liveBytes);
});
