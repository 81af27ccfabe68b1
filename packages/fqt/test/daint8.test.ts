import {
  compute,
  lazy,
  matmul,
  normalValues,
  permute,
  reduce,
  uniform,
  uniformValues,
} from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { coded, decoded, filled } from '../src/codes.ts';
import { adaptClips, channelStatistics, clippedCodes } from '../src/daint8.ts';
import { daint8, diagnostics } from '../src/index.ts';
import { laplace } from './distributions.ts';
import {
  expectNear,
  firstStep,
  matrix,
  noiseOf,
  normal,
  range,
  read,
  relativeError,
  roundingVariances,
  sum,
} from './support.ts';

const device = await testDevice();
const defaults = { threshold: 0.3, decay: 1, gain: 0.8 };
const transposed = { transposeA: true, transposeB: true };

function unevenChannels(seed: number) {
  const exponents = uniformValues(64, { seed });
  return normal(device, [1024, 64], seed, (_, col) => 2 ** (-6 * exponents[col]));
}

it('matches the worked example', async () => {
  const channels = [
    [0.9, -1, 0.8, -0.7, 0.1, -0.2, 0.6, -0.45],
    [0.001, -0.002, 0, 0.001, 0.05, -0.001, 0.002, 0],
  ];
  const g = permute(matrix(device, channels), [1, 0]);
  expect(await read(channelStatistics(g).share)).toEqual([0.5, 0.125]);
  const stored = matrix(device, [[3, 0.02]]);
  const codes = clippedCodes(g, adaptClips(g, stored, defaults).clips, 0.5);
  await expectNear(stored, [1, 0.044], 1e-7);
  expect(await read(permute(codes.codes, [1, 0]))).toEqual([
    114, -127, 102, -89, 13, -25, 76, -57, 3, -6, 0, 3, 127, -3, 6, 0,
  ]);
  const x = coded(
    device.tensor([10, -20, 30, 40, 5, 60, -70, 127], [8, 1], 'i8'),
    device.tensor([1 / 127]),
  );
  await expectNear(matmul(codes, x, transposed), [-0.67047, 0.00083]);
  await expectNear(
    matmul(clippedCodes(g, device.tensor([1]), 0.5), x, transposed),
    [-0.67047, 0.00186],
  );
});

it('tells Gaussian channels from Laplace ones', async () => {
  const length = 4096 * 500;
  for (const [values, expected] of [
    [normalValues(length, { seed: 1 }), 0.317],
    [laplace(length, 1), 0.243],
  ] as const) {
    const g = device.tensor(values, [4096, 500]);
    await expectNear(channelStatistics(g.reshape([length, 1])).share, [expected], 0.003);
    const shares = await read(channelStatistics(g).share);
    expect(shares.filter((share) => share > 0.3 === expected > 0.3).length).toBeGreaterThanOrEqual(
      490,
    );
  }
});

it.each([1, 2, 3])(
  'has a third of the variance or less with a scale for each channel (input %i)',
  async (seed) => {
    const g = unevenChannels(seed);
    const variance = async (axes: number[]) =>
      sum(await roundingVariances(g, lazy(reduce('max', lazy(g).abs(), axes)).div(127)));
    expect((await variance([0, 1])) / (await variance([0]))).toBeGreaterThan(3);
  },
);

it('gives dw without bias where nothing is clipped', async () => {
  const g = unevenChannels(1);
  const x = coded(compute(lazy(normal(device, [1024, 16], 2)).mul(30), 'i8'), device.tensor([1]));
  const { largest } = channelStatistics(g);
  const draw = (seed: number) => matmul(clippedCodes(g, largest, uniform({ seed })), x, transposed);
  const noise = await noiseOf(draw, matmul(g, compute(decoded(x)), transposed), 500);
  expect((500 * noise.squaredBias) / noise.variance).toBeLessThan(1.3);
});

it('clips little of steady Laplace gradients', async () => {
  const stored = device.zeros([1, 16]);
  let [least, clipped] = [1, 0];
  for (const step of range(200)) {
    const g = device.tensor(laplace(4096 * 16, step), [4096, 16]);
    const { clips, largest } = adaptClips(g, stored, defaults);
    least = Math.min(least, ...(await read(lazy(clips).div(largest))));
    clipped += (await read(reduce('sum', lazy(g).abs().greater(clips))))[0] / g.length / 200;
    g.dispose();
  }
  expect(least).toBeGreaterThanOrEqual(0.8);
  expect(clipped).toBeGreaterThan(0);
  expect(clipped).toBeLessThan(1e-3);
});

it('keeps the state of a zero channel, and floors an overshooting one', async () => {
  const stored = matrix(device, [[5, 100]]);
  const g = matrix(device, [[0, 1], ...range(7).map(() => [0, 0])]);
  adaptClips(g, stored, { ...defaults, decay: 1.5 });
  await expectNear(stored, [5, 0.8]);
});

it('sums 200704 rows of the largest code without wrapping', async () => {
  const ones = filled(device, [200_704, 1], 127);
  const { dw } = firstStep(daint8(), { x: ones, w: filled(device, [1, 1], 1), dy: ones });
  expect((await read(dw))[0] / 3_237_154_816).toBeCloseTo(1, 6);
});

it('resolves small channels only in the modes with a scale for each', async () => {
  const operands = {
    x: normal(device, [256, 8], 1),
    w: normal(device, [2, 8], 2),
    dy: normal(device, [256, 2], 3, (_, col) => 0.001 ** col),
  };
  const second = matrix(device, [[0], [1]]);
  const exact = lazy(matmul(operands.dy, operands.x, transposed)).mul(second);
  for (const perChannel of [true, false]) {
    for (const clipping of [true, false]) {
      const { dw } = firstStep(daint8({ perChannel, clipping }), operands);
      expect((await relativeError(lazy(dw).mul(second), exact)) < 0.05).toBe(perChannel);
    }
  }
});

it('diagnoses distributions and errors', () => {
  const gaussian = normalValues(20_000, { seed: 1 });
  const flat = uniformValues(20_000, { seed: 2 }).map(
    (u, i) => (2 * u - 1) * (i % 50 === 0 ? 12 : 1),
  );
  const [ofGaussian, ofFlat] = [gaussian, flat].map(diagnostics.distributionDistances);
  expect(ofGaussian.gaussian).toBeLessThan(0.01);
  expect(ofGaussian.invertedT).toBeGreaterThan(0.05);
  expect(ofFlat.invertedT).toBeLessThan(ofFlat.gaussian);
  expect(diagnostics.magnitudeWeightedError([5, 0], [4, 0.5])).toBeCloseTo((Math.E + 0.5) / 2);
});
