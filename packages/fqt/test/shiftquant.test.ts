import {
  compute,
  lazy,
  matmul,
  normalValues,
  quantize,
  reduce,
  type Tensor,
  uniform,
  uniformValues,
} from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { coded, type Codes, decoded, filled } from '../src/codes.ts';
import { diagnostics, QuantizedLinear, shiftQuant } from '../src/index.ts';
import { l1Normalize, l1NormalizeBy, l1NormGradients } from '../src/shiftquant/l1-norm.ts';
import { byColumn, type ShiftCodes, shiftProduct, shiftQuantize } from '../src/shiftquant/shift.ts';
import {
  expectNear,
  matrix,
  noiseOf,
  normal,
  range,
  read,
  relativeError,
  roundingVariances,
  squares,
  sum,
} from './support.ts';

const device = await testDevice();
const format = { bits: 4, groups: 4 };

function unevenChannels(seed: number) {
  const exponents = uniformValues(128, { seed });
  return normal(device, [256, 128], seed, (_, col) => 2 ** (-4 * exponents[col]));
}

function times(x: ShiftCodes, w: Codes, options: typeof format & { grouped: boolean }): Tensor {
  return shiftProduct(
    x,
    { matrix: w, view: w.codes.shape, channelShape: [x.group.length] },
    options,
    matmul,
  );
}

it('matches the worked example', async () => {
  const x = shiftQuantize(
    matrix(device, [
      [7, 1.2, -0.4, 3],
      [-2, -1.75, 0.3, 0.6],
    ]),
    format,
  );
  expect(await read(x.group)).toEqual([0, 2, 3, 1]);
  expect(await read(x.codes)).toEqual([7, 5, -3, 6, -2, -7, 2, 1]);
  const w = coded(device.tensor([1, -2, 3, 4], [1, 4], 'i4'), device.tensor([1]));
  for (const grouped of [false, true])
    await expectNear(times(x, w, { ...format, grouped }), [15.375, 4.25], 2e-6);
  expect(diagnostics.groupingCost([7, 1.75, 0.4, 3, 0])).toBeCloseTo(1 + 1 + 0.875 / 0.4 + 3.5 / 3);
});

it.each([
  [4, 4],
  [5, 4],
  [6, 4],
  [7, 4],
  [8, 4],
  [4, 8],
  [2, 1],
])('gives the same sums by shifts and by groups at %i bits, %i groups', async (bits, groups) => {
  const x = {
    ...shiftQuantize(unevenChannels(1), { bits, groups }),
    step: filled(device, [1, 1], 1),
  };
  const w = coded(
    quantize(normal(device, [9, 128], 2), { kind: 'symmetric', bits, per: 'row' }).codes,
    device.tensor([1]),
  );
  const [shifted, grouped] = [false, true].map((grouped) => times(x, w, { bits, groups, grouped }));
  expect(await read(shifted)).toEqual(await read(grouped));
  expect(
    await relativeError(shifted, matmul(compute(decoded(byColumn(x))), compute(decoded(w)))),
  ).toBeLessThan(1e-5);
});

it('rounds stochastically without bias', async () => {
  const x = unevenChannels(1);
  const noise = await noiseOf(
    (seed) => decoded(byColumn(shiftQuantize(x, format, uniform({ seed })))),
    x,
    500,
  );
  const variance = sum(await roundingVariances(x, byColumn(shiftQuantize(x, format)).scales));
  expect((500 * noise.squaredBias) / variance).toBeLessThan(1.3);
});

it.each([1, 2, 3])('lies between one step and a step for each channel (input %i)', async (seed) => {
  const x = unevenChannels(seed);
  const ideal = lazy(reduce('max', lazy(x).abs(), [0])).div(7);
  const counts = [1, 2, 3, 4, 6, 8];
  const steps = counts.map((groups) => byColumn(shiftQuantize(x, { bits: 4, groups })).scales);
  const variances = await Promise.all(
    steps.map(async (step) => sum(await roundingVariances(x, step))),
  );
  expect(variances).toEqual(variances.toSorted((a, b) => b - a));
  expect(variances[0] / variances[3]).toBeGreaterThan(2);
  expect(variances[3] / sum(await roundingVariances(x, ideal))).toBeLessThan(2.5);
  for (const [index, groups] of counts.entries()) {
    const bound =
      4 * squares(await read(ideal)) + 4 ** (1 - groups) * squares(await read(steps[0]));
    expect(squares(await read(steps[index]))).toBeLessThanOrEqual(bound);
  }
});

it.each([
  [4, 0.5],
  [6, 0.75],
])('saves %i-bit activations packed', (bits, bytesEach) => {
  const layer = new QuantizedLinear(shiftQuant({ bits }));
  layer.forward(unevenChannels(1), normal(device, [8, 128], 2));
  const weightBytes = 8 * 128 * (bits === 4 ? 0.5 : 1) + 4 * 128;
  expect(layer.savedBytes).toBe(256 * 128 * bytesEach + 128 / 4 + 4 + weightBytes);
});

describe('L1 normalization', () => {
  const plain = (width: number) => ({
    gain: filled(device, [width], 1),
    bias: device.zeros([width]),
  });
  const layerNorm = { axis: 1, quantized: false, epsilon: 0 } as const;

  it('matches the worked example', async () => {
    const { y, saved } = l1Normalize(matrix(device, [[1, 2, 4, 9]]), plain(4), layerNorm);
    await expectNear(y, [-1.2, -0.8, 0, 2]);
    await expectNear(
      l1NormGradients(matrix(device, [[1, 0, 0, 0]]), saved, layerNorm).dx,
      [0.21, -0.19, -0.07, 0.05],
    );
  });

  it.each([0, 1] as const)(
    'has the gradient of central differences along axis %i',
    async (axis) => {
      const [x, dy] = [1, 2].map((seed) => [...normalValues(64, { seed })]);
      const loss = (values: number[]) => {
        const mean = sum(values) / 64;
        const deviation = sum(values.map((value) => Math.abs(value - mean))) / 64;
        return sum(values.map((value, i) => ((value - mean) / deviation) * dy[i]));
      };
      const expected = range(64).map(
        (i) => (loss(x.with(i, x[i] + 1e-6)) - loss(x.with(i, x[i] - 1e-6))) / 2e-6,
      );
      const [shape, options] = [[1, 1].with(axis, 64), { ...layerNorm, axis }];
      const { saved } = l1Normalize(device.tensor(x, shape), plain(shape[1]), options);
      const { dx } = l1NormGradients(device.tensor(dy, shape), saved, options);
      expect(await relativeError(dx, device.tensor(expected, shape))).toBeLessThan(1e-6);
    },
  );

  it('is within 3% at 8 bits', async () => {
    const x = compute(
      lazy(normal(device, [64, 1024], 1)).add(
        device.tensor(uniformValues(64, { seed: 1 }), [64, 1]),
      ),
    );
    const parameters = { gain: normal(device, [1024], 2), bias: normal(device, [1024], 3) };
    const [exact, coarse] = [false, true].map((quantized) =>
      l1Normalize(x, parameters, { axis: 1, quantized, epsilon: 1e-5 }),
    );
    expect(coarse.saved.values.dtype).toBe('i8');
    expect(await relativeError(coarse.y, exact.y)).toBeLessThan(0.03);
  });

  it.each([false, true])(
    'evaluates by given statistics, and maps a constant to the bias (quantized: %s)',
    async (quantized) => {
      const options = { axis: 0, quantized, epsilon: 1e-5 } as const;
      const x = normal(device, [50, 3], 1, (_, col) => col);
      const parameters = { gain: device.tensor([1, 1, 1]), bias: device.tensor([2, 2, 2]) };
      const { y, statistics } = l1Normalize(x, parameters, options);
      expect((await read(y))[0]).toBeCloseTo(2, 6);
      expect(
        await relativeError(l1NormalizeBy(x, parameters, statistics, options), y),
      ).toBeLessThan(1e-5);
    },
  );

  it('measures what quantizing does to 1 / σ', () => {
    // The codes are 7, -7, 1 and -1, so σ is 4 for L1 and 5 for L2.
    const { l1, l2 } = diagnostics.inverseDeviationErrors([7, -7, 1.4, -1.4], 4);
    expect(l1).toBeCloseTo(4.2 / 4 - 1, 9);
    expect(l2).toBeCloseTo(Math.sqrt(25.48) / 5 - 1, 9);
  });
});
