import { compute, lazy, matmul, reduce, reduceAll, scatterAdd, type Tensor } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { coded, decoded, filled } from '../src/codes.ts';
import {
  measureGradients,
  oneBit,
  type OneBitOptions,
  QuantizedConv,
  QuantizedLinear,
} from '../src/index.ts';
import { byBitPlanes, prune, type Pruning } from '../src/one-bit/pruning.ts';
import { cappedProbabilities } from '../src/sampling.ts';
import {
  expectBetween,
  expectNear,
  firstStep,
  matrix,
  noiseOf,
  normal,
  read,
  relativeError,
  roundingVariances,
  squares,
  sum,
  unevenRows,
} from './support.ts';

const device = await testDevice();
const signsOf = (x: Tensor) => compute(lazy(x).greater(0).mulAdd(2, -1));

function prunedRows(g: Tensor, pruning: Pruning, seed: number): Tensor {
  const [rows, cols] = g.shape;
  const sources = [0, 1].map((stream) => ({ seed, stream }));
  const { codes, indices } = prune(
    g.reshape([rows, 1, cols]),
    filled(device, [cols], 1),
    'sample',
    pruning,
    sources,
  );
  return indices ? scatterAdd(compute(decoded(codes)), indices, rows) : compute(decoded(codes));
}

/** In closed form. One bit prunes nothing. */
async function varianceOf(g: Tensor, bits: number) {
  const [low, high] = reduceAll(
    [
      ['min', g],
      ['max', g],
    ],
    [1],
  );
  const ranges = compute(lazy(high).sub(low));
  const p = await read(cappedProbabilities(ranges.reshape([1, 128]), 128 / bits));
  const rounding = await roundingVariances(lazy(g).sub(low), lazy(ranges).div(2 ** bits - 1));
  const terms = (await read(g)).map(
    (value, i) => (1 / p[i >> 8] - 1) * value ** 2 + rounding[i] / p[i >> 8],
  );
  return { exact: sum(terms), bound: (256 / 4) * squares(await read(ranges)) };
}

it('matches the worked example', async () => {
  await expectNear(cappedProbabilities(matrix(device, [[0.9, 2.4, 0.6, 0.3]]), 2), [
    1 / 2,
    1,
    1 / 3,
    1 / 6,
  ]);
  const signs = coded(
    device.tensor([0, 0, -1, 0], [1, 4], 'i1'),
    device.tensor([2]),
    device.tensor([1]),
  );
  // The levels [0, 3, 1, 2], centred, with step 0.3, least value -0.3 and probability 1/2.
  const kept = coded(
    device.tensor([-2, 1, -1, 0], [1, 4], 'i2'),
    device.tensor([0.6]),
    device.tensor([0.6]),
  );
  await expectNear(matmul(kept, signs), [1.2]);
  await expectNear(
    byBitPlanes(kept, 2, (plane) => matmul(plane, signs)),
    [1.2],
  );
});

it.each([1, 31, 32, 33, 257])(
  'multiplies %i signs exactly, and by bit planes alike',
  async (length) => {
    const operands = {
      x: normal(device, [40, length], 1, () => 0.5),
      w: normal(device, [length, length], 2, () => 0.5),
      dy: normal(device, [40, length], 3),
    };
    const [codes, planes] = [false, true].map((bitPlanes) =>
      firstStep(oneBit({ scale: 1, bitPlanes }), operands),
    );
    expect(await read(codes.y)).toEqual(
      await read(matmul(signsOf(operands.x), signsOf(operands.w))),
    );
    for (const part of ['dx', 'dw'] as const)
      expect(await relativeError(planes[part], codes[part])).toBeLessThan(1e-5);
  },
);

it('takes zero, and padding, as -1', async () => {
  const layer = new QuantizedConv(oneBit({ scale: 1 }), { padding: 1 });
  expect(
    await read(layer.forward(device.tensor([0, 2], [1, 2, 1]), filled(device, [1, 3, 1], 1))),
  ).toEqual([-1, -1]);
});

it('prunes without bias, with the variance of the formula', async () => {
  const g = unevenRows(device, [128, 256], 1);
  const noise = await noiseOf(
    (seed) => prunedRows(g, { mode: 'sampled', bits: 4, averageBits: 1 }, seed),
    g,
    1000,
  );
  expectBetween(noise.variance / (await varianceOf(g, 4)).exact, 0.95, 1.05);
  expect(1000 * noise.squaredBias).toBeLessThan(4 * noise.variance);
});

it.each([
  [0, 0.5],
  [1, 0.25],
  [2, 0.05],
])('beats one-bit PSQ when row sizes spread by %i', async (spread, limit) => {
  const g = unevenRows(device, [128, 256], 1, spread);
  const perSample = await varianceOf(g, 1);
  expect((await varianceOf(g, 4)).exact / perSample.exact).toBeLessThan(limit);
  expect(perSample.exact).toBeLessThan(perSample.bound);
});

it('is biased but precise when it keeps the largest groups', async () => {
  const g = unevenRows(device, [128, 256], 1);
  const noise = await noiseOf(
    (seed) => prunedRows(g, { mode: 'topk', bits: 4, averageBits: 1 }, seed),
    g,
    50,
  );
  expect(Math.sqrt(noise.squaredBias / noise.squaredNorm)).toBeGreaterThan(0.05);
  expect((noise.squaredBias + noise.variance) / (await varianceOf(g, 1)).exact).toBeLessThan(0.05);
});

it('draws a constant group, and never a zero one', async () => {
  const g = matrix(device, [
    [0, 0],
    [3, 3],
    [0, 0],
    [0, 0],
  ]);
  expect(await read(prunedRows(g, { mode: 'sampled', bits: 4, averageBits: 1 }, 0))).toEqual(
    await read(g),
  );
});

const operands = {
  x: normal(device, [32, 40], 1),
  w: normal(device, [24, 40], 2),
  dy: unevenRows(device, [32, 24], 3, 0.5),
};

it.each<OneBitOptions>([
  {},
  { averageBits: 2 },
  { averageBits: 4 },
  { gradient: 'psq' },
  { gradient: 'ptq' },
])('has the float gradients as its mean with %j', async (options) => {
  const reference = firstStep(oneBit({ gradient: 'float' }), operands);
  const noise = await measureGradients(
    (seed) => firstStep(oneBit(options), operands, seed),
    reference,
    200,
  );
  for (const { squaredBias, variance } of [noise.dx, noise.dw])
    expect(200 * squaredBias).toBeLessThan(2.5 * variance);
});

it('saves two bits of each value, masks the gradient and learns the scales', async () => {
  const { x, w, dy } = operands;
  const layer = new QuantizedLinear(oneBit({ gradient: 'float', scale: 0.5 }));
  layer.forward(x, w);
  expect(layer.savedBytes).toBe((x.length + w.length) / 4 + 18);
  const expected = lazy(matmul(dy, signsOf(w), { transposeB: true }))
    .mul(0.5)
    .mul(lazy(x).abs().less(1));
  expect(await relativeError(layer.backward(dy).dx, expected)).toBeLessThan(1e-6);
  const ofScales = reduce('sum', lazy(matmul(signsOf(x), signsOf(w))).mul(dy), [0]);
  expect(
    await relativeError(lazy(layer.state.tensors['scales.mean']).mul(10), ofScales),
  ).toBeLessThan(1e-5);
});
