import {
  asF32,
  compute,
  concat,
  hadamard,
  lazy,
  matmul,
  normalValues,
  slice,
  storedBytes,
} from '@lowbit/core';
import { openSafetensors } from '@lowbit/io/tensor-file';
import fc from 'fast-check';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  calibrateKlt,
  errorBound,
  optimalBits,
  smoothingFactors,
  sqnr,
  Stamp,
  StampKvCache,
  StampLinear,
  type StampLinearOptions,
  type StampOptions,
} from '../src/index.ts';
import { dctStages } from '../src/stamp/dct.ts';
import { haarLevels, haarMatrix } from '../src/stamp/haar.ts';
import { applyOnHost, transposed } from '../src/stamp/sparse.ts';
import {
  autoregressive,
  correlate,
  distance,
  expectValues,
  gain,
  normal,
  roundTrip,
} from './support.ts';

const device = await testDevice();
const smooth = autoregressive(device, 0.95);
const farthest = (a: readonly number[], b: readonly number[]) =>
  Math.max(...a.map((value, i) => Math.abs(value - b[i])));

test('a small example has its known codes and outputs', async () => {
  const x = device.tensor([1, 2.3, -3, 1.2, 2, -2.5, 0.7, 2.6, -2.9, 1, 1.8, -3.3], [4, 3]);
  const stamp = new Stamp(device, { tokens: 4, highRows: 1 });
  const [[high], [low]] = stamp.quantize(x);
  await expectValues(compute(lazy(high.codes).add(128)), [195, 255, 0]);
  await expectValues(compute(lazy(low.codes).add(8)), [11, 0, 15, 5, 15, 0, 0, 15, 9]);
  await expectValues(low.scales, [0.02667, 0.03771, 0.05185]);
  expect(await roundTrip(x, { highRows: 1 })).toBeCloseTo(45.82, 1);
  expect(await roundTrip(x, { highRows: 1, transform: 'none' })).toBeCloseTo(31.2, 1);
  const layer = new StampLinear(device.tensor([0.3, -0.7, 0.2], [1, 3]));
  await expectValues(layer.forward(x, stamp), [-1.9187, -1.5347, -2.195, -1.6157]);
});

describe('transforms', () => {
  test.each([
    [1, 1],
    [1, 2],
    [1, 3],
    [1, 63],
    [1, 511],
    [5, 7],
    [8, 8],
  ])('Haar is orthonormal on %i x %i', (...grid) => {
    const matrix = haarMatrix(grid, haarLevels(grid, 1));
    const x = [...normalValues(matrix.columns, { seed: 1 })];
    expect(matrix.rows.length).toBe(x.length);
    expect(farthest(applyOnHost([matrix, transposed(matrix)], x), x)).toBeLessThan(1e-12);
  });

  test('Haar stops when its averages fit, and orders the details of a cell', () => {
    expect([64, 512, 2048].map((tokens) => haarLevels([1, tokens], 64))).toEqual([0, 3, 5]);
    expect([haarLevels([1, 511], 63), haarLevels([64, 64], 64)]).toEqual([4, 3]);
    const cell = applyOnHost([haarMatrix([2, 2], 1)], [8, 4, 2, 1]);
    expect(farthest(cell, [7.5, 2.5, 4.5, 1.5])).toBeLessThan(1e-12);
  });

  test.each([1, 2, 3, 8, 23, 64, 100])('the fast DCT of %i equals its definition', (length) => {
    const x = [...normalValues(length, { seed: 1 })];
    const defined = x.map(
      (_, k) =>
        Math.sqrt((k === 0 ? 1 : 2) / length) *
        x.reduce((sum, value, n) => sum + value * Math.cos((Math.PI * k * (n + 0.5)) / length), 0),
    );
    expect(farthest(applyOnHost(dctStages(length), x), defined)).toBeLessThan(1e-11);
  });

  test('every transform treats the sequences of a batch apart, and is undone', async () => {
    const kinds = fc.constantFrom('haar', 'dct', 'wht', 'klt' as const);
    const property = fc.asyncProperty(
      kinds,
      fc.integer({ min: 1, max: 40 }),
      fc.boolean(),
      async (kind, size, exemptFirst) => {
        const tokens = (kind === 'wht' ? 2 ** (size % 6) : size) + Number(exemptFirst);
        const x = normal(device, [3, tokens, 5], size);
        const transform = kind === 'klt' ? await calibrateKlt([x], { exemptFirst }) : kind;
        const stamp = new Stamp(device, {
          tokens,
          transform,
          exemptFirst,
          highRows: 3,
        } as StampOptions);
        const z = stamp.transformed(x);
        expect(await distance(stamp.restored([z]), x)).toBeLessThan(1e-5);
        expect(
          await distance(stamp.transformed(slice(x, 0, 1, 2)), slice(z, 0, 1, 2)),
        ).toBeLessThan(1e-6);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test('a KLT orders the rows of its own samples by energy', async () => {
    const x = slice(smooth, 0, 0, 48);
    const stamp = new Stamp(device, { tokens: 48, transform: await calibrateKlt([x]) });
    const z = stamp.transformed(x);
    const energies = [...(await stamp.energies(x).read())];
    const moments = [...(await matmul(z, z).read())];
    expect(energies).toEqual(energies.toSorted((a, b) => b - a));
    expect(Math.max(...moments.filter((_, i) => i % 49 !== 0).map(Math.abs))).toBeLessThan(0.01);
  });
});

describe('gains', () => {
  test.each([
    ['haar', 5.5],
    ['wht', 5.5],
    ['dct', 6.8],
  ] as const)('%s gains %f dB on correlated tokens', async (transform, least) => {
    expect(await gain(smooth, { transform })).toBeGreaterThanOrEqual(least);
  });

  test('need both the correlation and the 8-bit rows', async () => {
    expect(Math.abs(await gain(autoregressive(device, 0), {}))).toBeLessThan(0.3);
    expect(Math.abs(await gain(smooth, { highRows: 0, levels: 4 }))).toBeLessThan(0.3);
  });

  test('survive a huge first token that is exempt', async () => {
    const x = device.tensor((await smooth.read()).with(5, 1000), smooth.shape);
    const exempt = await roundTrip(x, { exemptFirst: true }, 128);
    expect(exempt - (await roundTrip(x, {}, 128))).toBeGreaterThanOrEqual(1.5);
  });

  test('are larger on an image with both axes', async () => {
    const alongRows = correlate(normalValues(1024 * 128, { seed: 1 }), 0.95, 128, 32 * 128);
    const x = device.tensor(correlate(alongRows, 0.95, 32 * 128), [1024, 128]);
    expect(await roundTrip(x, { grid: [32, 32] })).toBeGreaterThanOrEqual(
      (await roundTrip(x, {})) + 1.5,
    );
  });

  test('keep the bound, which the optimal widths lower at the same budget', async () => {
    const stamp = new Stamp(device, { tokens: 1024 });
    const energies = await stamp.energies(smooth).read();
    const total = [...energies].reduce((sum, energy) => sum + energy);
    const bound = errorBound(energies, stamp.bits, 128);
    expect(total / 10 ** ((await roundTrip(smooth, {})) / 10) / bound).toBeCloseTo(0.035, 2);
    const bits = optimalBits(energies, stamp.averageBits);
    expect(stamp.averageBits).toBe(4.25);
    expect(bits.reduce((sum, width) => sum + width) / 1024).toBeCloseTo(4.25, 9);
    expect(errorBound(energies, bits, 128)).toBeLessThan(bound);
    expect(optimalBits([0, 1], 4).every(Number.isFinite)).toBe(true);
  });

  test.skipIf(!process.env.LOWBIT_TEST_DATA).each([
    [1, [17.93, 18.49, 20.63, 20.5, 20.69, 20.59, 20.05, 20.74]],
    [4, [16.8, 17.35, 21.75, 21.68, 21.8, 21.77, 20.18, 22.18]],
  ])('on the activations of layer %i are as known', async (layer, expected) => {
    const path = `data/activations/layer${layer}-ffn.safetensors`;
    const file = await openSafetensors(join(process.env.LOWBIT_TEST_DATA ?? '', path));
    const x = asF32(device.upload(await file.read('x')), 'x');
    const rotated = hadamard(x, { block: 64 });
    const found = await Promise.all([
      roundTrip(x, { transform: 'none', highRows: 0 }),
      roundTrip(x, { transform: 'none' }),
      roundTrip(x, {}),
      roundTrip(x, { exemptFirst: true }),
      roundTrip(x, { transform: 'dct' }),
      roundTrip(x, { transform: 'wht' }),
      roundTrip(rotated, { transform: 'none' }),
      roundTrip(rotated, {}),
    ]);
    expect(farthest(found, expected)).toBeLessThan(0.1);
  });
});

describe('the linear layer', () => {
  const stamp = new Stamp(device, { tokens: 512 });
  const gains = device.tensor(Array.from({ length: 128 }, (_, i) => (i === 7 ? 30 : 1)));
  const x = compute(lazy(smooth).mul(gains)).reshape([2, 512, 128]);
  const [weights, bias] = [normal(device, [24, 128], 5), normal(device, [24], 6, 10)];
  const exact = compute(lazy(matmul(x.reshape([1024, 128]), weights)).add(bias));
  const quality = async (options: StampLinearOptions) => {
    const y = new StampLinear(weights, { bias, ...options }).forward(x, stamp);
    expect(y.shape).toEqual([2, 512, 24]);
    return sqnr(await y.read(), await exact.read());
  };

  test('gains from each treatment of an outlier feature', async () => {
    const plain = await quality({ weightBits: 8 });
    expect(plain).toBeGreaterThan(20);
    const smoothing = smoothingFactors(weights, [x]);
    for (const options of [{ featureBlock: 48 }, { hadamardBlock: 64 }, { smoothing }]) {
      expect(await quality({ weightBits: 8, ...options })).toBeGreaterThan(plain + 1);
    }
  });

  test('gains from clipping 4-bit weights', async () => {
    const clipped = await quality({ hadamardBlock: 64 });
    expect(clipped).toBeGreaterThan(await quality({ hadamardBlock: 64, clipWeights: false }));
  });

  test('keeps constant rows, and shows NaN', async () => {
    const plain = new Stamp(device, { tokens: 3, transform: 'none', bits: [2, 4, 8] });
    const rows = device.tensor([0, 0, 5, 5, NaN, 1], [3, 2]);
    const decoded = [...(await plain.dequantize(plain.quantize(rows)).read())];
    expect(decoded).toEqual([...[0, 0, 5, 5].map((value) => expect.closeTo(value, 5)), NaN, NaN]);
  });
});

test('a cache holds about 4 bits a value, and leaves its prompt alone', async () => {
  const k = smooth.reshape([1, 2, 512, 128]);
  const cache = new StampKvCache(new Stamp(device, { tokens: 512 }), k, k);
  const before = cache.restore().k;
  const added = [1, 2].map((seed) => normal(device, [1, 2, 1, 128], seed));
  for (const token of added) cache.append(token, token);
  const { k: keys, v: values } = cache.restore();
  expect(cache.length).toBe(514);
  expect(await distance(before, k)).toBeLessThan(0.06);
  expect(await distance(slice(keys, 2, 0, 512), before)).toBe(0);
  expect(await distance(slice(values, 2, 512, 514), concat(added, 2))).toBeLessThan(0.13);
  expect(cache.bytes / storedBytes(keys, values)).toBeCloseTo(5 / 32, 2);
});

test.each([
  [{ tokens: 12, transform: 'wht' }, 'a power of two of tokens, not 12'],
  [{ tokens: 12, grid: [3, 5] }, 'a grid of 3 x 5 does not hold 12 tokens'],
  [{ tokens: 2, bits: [4] }, 'a width for each of 2 tokens'],
  [{ tokens: 1, transform: { dtype: 'f32', shape: [1, 1], bytes: new Uint8Array(4) } }, 'damaged'],
  [{ tokens: 8 }, 'x must be [8, features], not f32 [1024, 128]'],
] as const)('%j is refused', (options, message) => {
  expect(() => new Stamp(device, options).quantize(smooth)).toThrow(message);
});
