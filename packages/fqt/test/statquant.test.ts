import { compute, concat, dequantize, lazy, quantize, reduceAll, type Tensor } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { inSteps, rounded } from '../src/codes.ts';
import {
  bhq,
  measureGradients,
  psq,
  ptq,
  qat,
  QuantizedLinear,
  type Recipe,
} from '../src/index.ts';
import { householderBlocks, mix, unmix } from '../src/statquant/householder.ts';
import {
  expectBetween,
  expectNear,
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
type Method = 'ptq' | 'psq' | 'bhq';
const inputA = (seed: number) => normal(device, [64, 256], seed, (row) => (row < 4 ? 1 : 0.01));
const inputB = (seed: number) => normal(device, [64, 256], seed, (row) => (row < 1 ? 1 : 0.001));

function transformOf(g: Tensor, method: Method) {
  if (method !== 'bhq') return { mixed: g, undo: (rows: Tensor) => rows };
  const blocks = householderBlocks(g);
  return { mixed: mix(g, blocks), undo: (rows: Tensor) => unmix(rows, blocks) };
}

function gridOf(g: Tensor, bits: number, method: Method) {
  const [low, high] = reduceAll(
    [
      ['min', g],
      ['max', g],
    ],
    method === 'ptq' ? undefined : [1],
  );
  return {
    above: lazy(g).sub(low),
    low,
    steps: compute(
      lazy(high)
        .sub(low)
        .div(2 ** bits - 1),
    ),
  };
}

/** In closed form, and the paper's bound on it. */
async function varianceOf(g: Tensor, bits: number, method: Method) {
  const [rows, cols] = g.shape;
  const { mixed, undo } = transformOf(g, method);
  const { above, steps } = gridOf(mixed, bits, method);
  const inverse = await read(
    undo(
      matrix(
        device,
        range(rows).map((i) => range(rows).map((j) => Number(i === j))),
      ),
    ),
  );
  const reach = range(rows).map((j) => sum(range(rows).map((i) => inverse[i * rows + j] ** 2)));
  const stepList = await read(steps);
  return {
    exact: sum(
      (await roundingVariances(above, steps)).map(
        (value, i) => value * reach[Math.floor(i / cols)],
      ),
    ),
    bound: (cols / 4) * sum(reach.map((value, row) => value * (stepList[row] ?? stepList[0]) ** 2)),
  };
}

it('matches the worked example', async () => {
  const g = matrix(device, [
    [4, -2, 1, 0],
    [0.1, 0, -0.1, 0.05],
    [0, 0.04, -0.02, 0.01],
    [0.02, -0.01, 0, 0],
  ]);
  await expectNear(householderBlocks(g).gain, [1, 4.4814, 4.4814, 4.4814], 1e-4);
  const { mixed, undo } = transformOf(g, 'bhq');
  await expectNear(
    device.tensor((await read(mixed)).slice(0, 4)),
    [2.26888, -0.93278, 0.23112, 0.13444],
    2e-5,
  );
  const { above, low, steps } = gridOf(mixed, 3, 'bhq');
  await expectNear(steps, [0.45738, 0.46378, 0.37415, 0.41897]);
  const codes = rounded(inSteps(above, steps), 0, 7, 0.5);
  expect(await read(codes)).toEqual([7, 0, 3, 2, 7, 0, 3, 2, 7, 0, 4, 2, 7, 0, 4, 2]);
  const first = (await read(undo(compute(codes.mulAdd(steps, low))))).slice(0, 4);
  await expectNear(device.tensor(first), [4, -2, 0.96799, -0.28571], 2e-5);
  for (const [method, variance] of [
    ['ptq', 2.30674],
    ['psq', 0.34734],
    ['bhq', 0.07879],
  ] as const)
    expect((await varianceOf(g, 3, method)).exact).toBeCloseTo(variance, 4);
});

it.each([2, 3, 10, 65])('undoes the transform of %i rows, some constant or zero', async (rows) => {
  for (const size of [
    (row: number) => 3 ** -(row % 7),
    (row: number) => Number(row === 1),
    () => 1,
  ]) {
    const g = normal(device, [rows, 9], rows, size);
    const { mixed, undo } = transformOf(g, 'bhq');
    expect(await relativeError(undo(mixed), g)).toBeLessThan(1e-5);
  }
  const constant = compute(lazy(device.zeros([rows, 9])).add(2));
  expect(await read(transformOf(constant, 'bhq').mixed)).toEqual(await read(constant));
});

it.each(['ptq', 'psq', 'bhq'] as const)(
  '%s has no bias, and the variance of the formula',
  async (method) => {
    const g = inputA(1);
    const { mixed, undo } = transformOf(g, method);
    const scheme = {
      kind: 'affine',
      bits: 4,
      per: method === 'ptq' ? 'tensor' : 'row',
      rounding: 'stochastic',
    } as const;
    const noise = await noiseOf(
      (seed) => undo(dequantize(quantize(mixed, scheme, { seed }))),
      g,
      1000,
    );
    const { exact, bound } = await varianceOf(g, 4, method);
    expect((1000 * noise.squaredBias) / exact).toBeLessThan(1.5);
    expectBetween(noise.variance / exact, 0.97, 1.03);
    expect(exact).toBeLessThan(bound);
  },
);

it.each([1, 2, 3])('ranks the quantizers on uneven rows (input %i)', async (seed) => {
  const [a, b] = [inputA(seed), inputB(seed)];
  const v = async (g: Tensor, bits: number, method: Method) =>
    (await varianceOf(g, bits, method)).exact;
  const [perSample, householder] = [await v(a, 5, 'psq'), await v(a, 5, 'bhq')];
  expect((await v(a, 5, 'ptq')) / perSample).toBeGreaterThan(4);
  expect(perSample / householder).toBeGreaterThan(8);
  expect((await v(b, 5, 'psq')) / (await v(b, 5, 'bhq'))).toBeGreaterThan(30);
  expect(householder).toBeLessThan(await v(a, 8, 'ptq'));
  expectBetween((await v(a, 4, 'psq')) / perSample, 3.8, 4.8);
  expectBetween((await v(a, 4, 'bhq')) / householder, 3.8, 4.8);
});

it.each([ptq, psq, bhq])(
  'gives the gradients of QAT on average through three layers: %o',
  async (method) => {
    const weights = range(3).map((layer) => normal(device, [32, 32], layer, () => 0.25));
    const [x, dy] = [
      normal(device, [16, 32], 4),
      normal(device, [16, 32], 5, (row) => 2 ** -(row % 4)),
    ];
    const gradients = (recipe: Recipe, seed: number) => {
      const layers = weights.map((_, stream) => new QuantizedLinear(recipe, { seed, stream }));
      const inputs = [x];
      for (const [index, layer] of layers.entries())
        inputs.push(compute(lazy(layer.forward(inputs[index], weights[index])).max(0)));
      let dx = dy;
      const all = [2, 1, 0].map((index) => {
        const step = layers[index].backward(
          compute(
            lazy(inputs[index + 1])
              .greater(0)
              .mul(dx),
          ),
        );
        dx = step.dx;
        return step.dw;
      });
      return { dx, dw: concat(all, 0) };
    };
    const noise = await measureGradients(
      (seed) => gradients(method({ bits: 4 }), seed),
      gradients(qat(), 0),
      300,
    );
    for (const { squaredBias, variance } of [noise.dx, noise.dw])
      expectBetween((300 * squaredBias) / variance, 0.5, 1.5);
  },
);
