import { normalValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { createOptimizer, normalizedError, type OptimizerOptions } from '../src/index.ts';
import { squareShape } from '../src/methods/smmf.ts';
import { codesOf, expectBetween, expectNear, mean, stateOf } from './helpers.ts';

const device = await testDevice();

it('follows the worked example', async () => {
  const weights = device.zeros([2, 2]);
  const optimizer = createOptimizer('smmf', [weights], {
    lr: 0.1,
    decayRate: -0.8,
    safeguards: false,
  });
  const state = async (...parts: string[]) =>
    (await Promise.all(parts.map((part) => codesOf(stateOf(optimizer, part))))).flat();
  optimizer.step([device.tensor([1, -2, 3, 4], [2, 2])]);
  expect(await state('signs')).toEqual([1, 0, 1, 1]);
  expectNear(await state('mRows', 'mCols', 'vRows', 'vCols'), [
    0.3,
    0.7,
    0.4,
    0.6,
    5,
    25,
    1 / 3,
    2 / 3,
  ]);
  expectNear(await weights.read(), [-0.01, 0.01, -0.01, -0.01]);
  optimizer.step([device.tensor([1, 1, -1, 0], [2, 2])]);
  expectNear(await state('vRows', 'vCols'), [3.276953, 11.215621, 0.372964, 0.627036]);
  expectNear(await weights.read(), [-0.0284277, 0.0143163, -0.0174305, -0.0241777]);
});

it.each([
  [[4096, 4096], 4096, 4096],
  [[30_522, 768], 5087, 4608],
  [[512, 512, 3, 3], 1536, 1536],
  [[768], 32, 24],
  [[10_007], 10_007, 1],
])('sees %j as %i x %i', (shape, rows, cols) => {
  expect(squareShape(rows * cols)).toEqual([rows, cols]);
  device.scope(() => {
    const optimizer = createOptimizer('smmf', [device.empty(shape)]);
    expect(optimizer.stateBytes).toBe(8 * (rows + cols) + Math.ceil((rows * cols) / 8));
    optimizer.dispose();
  });
});

describe('the factors', () => {
  const size = 512;

  async function restored(matrix: Float32Array): Promise<Float32Array> {
    const optimizer = createOptimizer('smmf', [device.zeros([size, size])], { beta1: 0 });
    optimizer.step([device.tensor(matrix, [size, size])]);
    const [rows, cols] = [
      await stateOf(optimizer, 'mRows').read(),
      await stateOf(optimizer, 'mCols').read(),
    ];
    return matrix.map((_, i) => rows[Math.floor(i / size)] * cols[i % size]);
  }

  it('keep the sums of rows and columns', async () => {
    const matrix = normalValues(size * size, { seed: 1 }).map(Math.abs);
    const result = await restored(matrix);
    const lines = new Float32Array(size);
    const means = (values: Float32Array, along: number, across: number) =>
      lines.map((_, line) => mean(lines, (_zero, i) => values[line * across + i * along]));
    expectNear(means(result, 1, size), means(matrix, 1, size));
    expectNear(means(result, size, 1), means(matrix, size, 1));
    expectBetween(normalizedError(matrix, result), 0.59, 0.61);
  });

  it('hold a matrix of rank 1', async () => {
    const [a, b] = [1, 2].map((seed) => normalValues(size, { seed }).map(Math.abs));
    const matrix = new Float32Array(size * size).map(
      (_, i) => a[Math.floor(i / size)] * b[i % size],
    );
    expect(normalizedError(matrix, await restored(matrix))).toBeLessThan(1e-5);
  });
});

it.each<[OptimizerOptions, number]>([
  [{}, 1e-4],
  [{ factorVectors: false }, 1e-4],
  [{ firstMoment: false }, 1e-3],
])('with %j first moves each weight by %f', async (options, move) => {
  const grad = normalValues(300, { seed: 1 }).map((x) => x + Math.sign(x));
  const weights = device.zeros([300]);
  createOptimizer('smmf', [weights], options).step([device.tensor(grad)]);
  expectNear(
    await weights.read(),
    grad.map((g) => -move * Math.sign(g)),
  );
});

it('can add the decay to the gradient', async () => {
  const weights = device.tensor([2, -2]);
  createOptimizer('smmf', [weights], { lr: 1, weightDecay: 0.5, coupledDecay: true }).step([
    device.zeros([2]),
  ]);
  expectNear(await weights.read(), [1.9, -1.9]);
});
