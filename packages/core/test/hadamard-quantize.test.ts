import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  cast,
  dequantize,
  errorMetrics,
  hadamardQuantize,
  mm,
  normalValues,
  quantize,
  type Tensor,
} from '../src/index.ts';

const device = await testDevice();
const normal = (shape: number[], seed: number) =>
  device.tensor(normalValues(shape[0] * shape[1], { seed }), shape);

/** Sylvester's matrix: the sign is the parity of the bits that the indices share. */
const entry = (i: number, j: number) => (-1) ** (i & j).toString(2).replaceAll('0', '').length;

it.each(['row', 'column'] as const)('gives the codes of each padded %s times H', async (per) => {
  const values = normalValues(21, { seed: 1 });
  const rotated = Array.from({ length: 32 }, (_, i) =>
    values.reduce(
      (sum, x, j) => (i >> 4 === j >> 4 ? sum + (x * entry(i % 16, j % 16)) / 4 : sum),
      0,
    ),
  );
  const scale = Math.max(...rotated.map(Math.abs)) / 127;
  const x = device.tensor(values, per === 'row' ? [1, 21] : [21, 1]);
  const { codes, scales } = hadamardQuantize(x, { per, block: 16, bits: 8 });
  expect(codes.shape).toEqual(per === 'row' ? [1, 32] : [32, 1]);
  expect([...(await scales.read())]).toEqual([expect.closeTo(scale, 7)]);
  expect([...(await codes.read())]).toEqual(rotated.map((y) => Math.round(y / scale) + 0));
});

it.each([
  ['row', 'f32'],
  ['column', 'f32'],
  ['column', 'bf16'],
  ['row', 'f16'],
] as const)('keeps a product along each %s of %s, outliers and all', async (per, dtype) => {
  const shape = per === 'row' ? [24, 200] : [200, 24];
  const isOutlier = (i: number) => (per === 'row' ? i % 200 : Math.floor(i / 24)) === 7;
  const values = normalValues(4800, { seed: 2 }).map((x, i) => (isOutlier(i) ? 100 : x));
  const [a, b] = [device.tensor(values, shape), normal(shape, 3)];
  const options = { transposeA: per === 'column', transposeB: per === 'row' };
  const exact = await mm(a, b, options).read();
  const errorOf = async (encode: (x: Tensor) => ReturnType<typeof quantize>) =>
    errorMetrics(await mm(encode(a), encode(b), options).read(), exact).relativeL2;
  const rotated = await errorOf((x) =>
    hadamardQuantize(dtype === 'f32' ? x : cast(x, dtype), { per, block: 64, bits: 8 }),
  );
  expect(rotated).toBeLessThan(0.012);
  expect(rotated).toBeLessThan(
    (await errorOf((x) => quantize(x, { kind: 'symmetric', bits: 8, per }))) / 2,
  );
});

it('rounds without bias when it is given a random source', async () => {
  const x = normal([32, 8], 4);
  const decoded = (bits: number, random?) =>
    dequantize(hadamardQuantize(x, { per: 'column', block: 16, bits, random })).read();
  const mean = new Float32Array(256);
  for (let step = 0; step < 200; step++)
    (await decoded(3, { seed: 1, step })).forEach((value, i) => (mean[i] += value / 200));
  const fine = await decoded(8);
  expect(errorMetrics(mean, fine).relativeL2).toBeLessThan(0.04);
  expect(errorMetrics(await decoded(3), fine).relativeL2).toBeGreaterThan(0.15);
});

it.each([
  ['a power of two', [4, 4], { block: 3 }],
  ['block must be', [4, 4], { block: 0 }],
  ['bits must be', [4, 4], { bits: 9 }],
  ['per must be', [4, 4], { per: 'tensor' }],
  ['has no columns', [4], { per: 'column' }],
  ['axis', [4, 4], { axis: 0 }],
])('refuses with "%s"', (message, shape, changes) => {
  const options = { per: 'row', block: 4, bits: 8, ...changes } as never;
  expect(() => hadamardQuantize(device.zeros(shape), options)).toThrow(message);
});
