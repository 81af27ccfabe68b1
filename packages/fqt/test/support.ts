import { type Device, lazy, compute, normalValues, type Tensor, type Value } from '@lowbit/core';
import { expect } from 'vitest';
import { type Gradients, measureGradients, QuantizedLinear, type Recipe } from '../src/index.ts';

export const sum = (values: Iterable<number>) =>
  [...values].reduce((total, value) => total + value, 0);
export const squares = (values: Iterable<number>) => sum([...values].map((value) => value * value));
export const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const range = (length: number) => Array.from({ length }, (_, index) => index);

export async function read(value: Value): Promise<number[]> {
  // Adding 0 makes -0 plain.
  return [...(await compute(lazy(value).add(0)).read())];
}

export function matrix(device: Device, rows: number[][]): Tensor {
  return device.tensor(rows.flat(), [rows.length, rows[0].length]);
}

/** Normal values, times `size` of their row and column. */
export function normal(
  device: Device,
  shape: number[],
  seed: number,
  size: (row: number, col: number) => number = () => 1,
): Tensor {
  const cols = shape[shape.length - 1];
  const values = normalValues(
    shape.reduce((count, axis) => count * axis),
    { seed, stream: 99 },
  );
  return device.tensor(
    values.map((value, i) => value * size(Math.floor(i / cols), i % cols)),
    shape,
  );
}

/** Normal values whose rows have log-normal sizes. */
export function unevenRows(device: Device, shape: number[], seed: number, spread = 1): Tensor {
  const logs = normalValues(shape[0], { seed, stream: 98 }, spread);
  return normal(device, shape, seed, (row) => Math.exp(logs[row]));
}

export async function expectNear(
  value: Value,
  expected: number[],
  tolerance = 1e-5,
): Promise<void> {
  const actual = await read(value);
  expect(actual).toHaveLength(expected.length);
  for (const [i, number] of actual.entries())
    expect(
      Math.abs(number - expected[i]),
      `element ${i} of ${actual.slice(0, 16).join()}`,
    ).toBeLessThanOrEqual(tolerance);
}

export function expectBetween(value: number, low: number, high: number): void {
  expect(value).toBeGreaterThanOrEqual(low);
  expect(value).toBeLessThanOrEqual(high);
}

export async function relativeError(actual: Value, expected: Value): Promise<number> {
  return Math.sqrt(squares(await read(lazy(actual).sub(expected))) / squares(await read(expected)));
}

/** The variance that stochastic rounding gives to `values / steps`, for each value. */
export async function roundingVariances(values: Value, steps: Value): Promise<number[]> {
  const scaled = lazy(values).div(steps);
  const fraction = scaled.sub(scaled.floor());
  return read(fraction.mul(lazy(1).sub(fraction)).mul(lazy(steps).square()));
}

/** The bias and variance of any random tensor about `expected`. */
export async function noiseOf(draw: (seed: number) => Value, expected: Tensor, draws: number) {
  const dw = expected.device.zeros([1]);
  const drawn = (seed: number) => ({ dx: compute(draw(seed)).reshape(expected.shape), dw });
  return (await measureGradients(drawn, { dx: expected, dw }, draws)).dx;
}

export type Operands = Record<'x' | 'w' | 'dy', Tensor>;

/** The first step of a new linear layer. */
export function firstStep(
  recipe: Recipe,
  { x, w, dy }: Operands,
  seed = 0,
): Gradients & { y: Tensor } {
  const layer = new QuantizedLinear(recipe, { seed });
  const results = { y: layer.forward(x, w), ...layer.backward(dy) };
  layer.dispose();
  return results;
}
