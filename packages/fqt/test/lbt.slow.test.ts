import { compute, lazy, matmul, type Tensor, uniform } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { decoded, filled } from '../src/codes.ts';
import { diagnostics, lbt, QuantizedLinear } from '../src/index.ts';
import {
  intervalCodes,
  measured,
  mostSimilarTicks,
  nextTicks,
  settledTicks,
  storeTicks,
} from '../src/lbt/interval.ts';
import { maskClipped, ontoGrid, stepGradient } from '../src/learned-step.ts';
import { laplace, normalTimesLogNormal, studentT } from './distributions.ts';
import {
  expectNear,
  matrix,
  median,
  noiseOf,
  normal,
  range,
  read,
  relativeError,
  roundingVariances,
  sum,
} from './support.ts';

const device = await testDevice();
const controller = { bits: 4, alpha: 1e-3, beta: 1e-3 };
const asRow = (values: Float32Array) => device.tensor(values, [1, values.length]);

function control(g: Tensor, ticks: Tensor, steps: number, bits = 4): void {
  const from = measured(g);
  for (let step = 0; step < steps; step++)
    device.scope(() => storeTicks(ticks, nextTicks(from, ticks, { ...controller, bits }), from));
}

it('matches the worked example', async () => {
  const g = matrix(device, [[1, -0.82, 0.33, -0.12, 0.04, 0, 0.26, -0.58]]);
  const ticks = filled(device, [1, 1], 700);
  const { codes, scales } = intervalCodes(measured(g), ticks, controller, 0.5);
  expect(await read(codes)).toEqual([7, -7, 3, -1, 0, 0, 3, -6]);
  await expectNear(scales, [0.1], 1e-7);
  control(g, ticks, 1);
  expect(await read(ticks)).toEqual([701]);
});

it.each([laplace, studentT, normalTimesLogNormal])(
  'settles where the target share is clipped: %o',
  async (distribution) => {
    const values = distribution(2 ** 18, 1);
    const sizes = values.map(Math.abs).sort().reverse();
    for (const bits of [4, 8]) {
      const expected =
        (1000 * sizes[Math.floor((values.length * 1e-3) / (2 ** bits - 1))]) / sizes[0];
      const [g, ticks] = [asRow(values), filled(device, [1, 1], 1000)];
      control(g, ticks, 1000, bits);
      await expectNear(ticks, [expected], 2);
      await expectNear(settledTicks(measured(g), { ...controller, bits }), [expected], 1);
    }
  },
);

it('lowers the error of large gradients under heavy tails, within the bound', async () => {
  const ratios = { large: [] as number[], squared: [] as number[], harsh: [] as number[] };
  for (const seed of range(10)) {
    const values = studentT(2 ** 18, seed);
    const from = measured(asRow(values));
    const errorsAt = async (
      ticks: number,
      noise: number | ReturnType<typeof uniform> = uniform({ seed }),
    ) => {
      const coarse = await compute(decoded(intervalCodes(from, ticks, controller, noise))).read();
      const squared = values.reduce((total, value, i) => total + (value - coarse[i]) ** 2, 0);
      return {
        ...diagnostics.largeGradientErrors(values, coarse, { bits: 4, gamma: ticks / 1000 }),
        squared,
      };
    };
    const [ticks] = await read(settledTicks(from, controller));
    const sizes = values.map(Math.abs).sort().reverse();
    const [settled, whole, harsh] = [
      await errorsAt(ticks),
      await errorsAt(1000),
      await errorsAt((500 * sizes[261]) / sizes[0]),
    ];
    ratios.large.push(settled.large / whole.large);
    ratios.squared.push(settled.squared / whole.squared);
    ratios.harsh.push(harsh.large / settled.large);
    const nearest = await errorsAt(ticks, 0.5);
    expect(nearest.large).toBeLessThan(nearest.bound);
  }
  expect(median(ratios.large)).toBeLessThan(0.8);
  expect(median(ratios.squared)).toBeLessThan(0.5);
  expect(median(ratios.harsh)).toBeGreaterThan(3);
});

it('has the clipped gradient as its mean', async () => {
  const from = measured(asRow(laplace(4096, 1)));
  const clip = lazy(from.largest).mul(0.5);
  const clipped = compute(lazy(from.gradient).clamp(clip.mul(-1), clip));
  const noise = await noiseOf(
    (seed) => decoded(intervalCodes(from, 500, controller, uniform({ seed }))),
    clipped,
    1000,
  );
  expect(
    (1000 * noise.squaredBias) / sum(await roundingVariances(clipped, clip.div(7))),
  ).toBeLessThan(1.3);
});

it('hardly clips a small tensor', async () => {
  const [g, ticks] = [asRow(laplace(4096, 1)), filled(device, [1, 1], 1000)];
  for (const expected of [999, 1000, 999, 1000]) {
    control(g, ticks, 1);
    expect(await read(ticks)).toEqual([expected]);
  }
});

it('finds a narrow interval by cosine similarity, as DSGC does', async () => {
  const from = measured(asRow(laplace(2 ** 14, 1)));
  const errorAt = (ticks: Tensor | number) =>
    relativeError(decoded(intervalCodes(from, ticks, controller)), from.gradient);
  expect(await errorAt(mostSimilarTicks(from, controller))).toBeLessThan(
    0.7 * (await errorAt(1000)),
  );
  const layer = new QuantizedLinear(lbt({ interval: 'dsgc' }));
  layer.forward(normal(device, [1, 4], 1), normal(device, [2 ** 14, 4], 2));
  layer.backward(from.gradient);
  expect(await read(layer.state.tensors.intervalTicks)).toEqual(
    await read(mostSimilarTicks(from, controller)),
  );
});

it('passes gradients inside the interval, and gives the step its own', async () => {
  const grid = { step: device.tensor([0.5]), low: -7, high: 7 };
  const { codes, slopes } = ontoGrid(device.tensor([0.6, -0.9, 3.5, 3.6, -9]), grid, 4);
  const gradient = device.tensor([1, 2, 3, 4, 5]);
  expect(await read(codes)).toEqual([1, -2, 7, 7, -7]);
  await expectNear(stepGradient(gradient, slopes, grid), [-0.2 - 0.4 + 0 + 28 - 35]);
  expect(await read(maskClipped(gradient, slopes))).toEqual([1, 2, 3, 0, 0]);
});

it('sets its clips on the first batch, and then learns them', async () => {
  const w = normal(device, [64, 64], 1, () => 0.1);
  const signed = normal(device, [256, 64], 2);
  for (const [x, clip, unsigned] of [
    [signed, 3, 0],
    [compute(lazy(signed).abs()), 3, 1],
  ] as const) {
    const layer = new QuantizedLinear(lbt({ clipRate: 0.01 }));
    const y = layer.forward(x, w);
    const { tensors } = layer.state;
    await expectNear(tensors.xClip, [clip], 0.1);
    await expectNear(tensors.wClip, [0.3], 0.01);
    expect(await read(tensors.unsigned)).toEqual([unsigned]);
    expect(await relativeError(y, matmul(x, w))).toBeLessThan(0.2);
    const [before] = await read(tensors.wClip);
    layer.backward(y);
    expect(Math.abs((await read(tensors.wClip))[0] - before)).toBeCloseTo(0.01, 5);
  }
});
