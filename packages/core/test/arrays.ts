// Plain JavaScript arrays, to check tensors against.
import fc from 'fast-check';
import { elementCount, type Tensor, uniformValues } from '../src/index.ts';

export const seeded = { seed: 1, numRuns: 100 };

export const shapes = fc.array(fc.integer({ min: 1, max: 4 }), { minLength: 1, maxLength: 4 });

/** From -7 to 7. */
export function smallIntegers(shape: readonly number[], seed = 0): number[] {
  return Array.from(uniformValues(elementCount(shape), { seed }), (u) => Math.floor(15 * u) - 7);
}

/** The place of each element, in row-major order. */
export function coordinatesOf(shape: readonly number[]): number[][] {
  return shape.reduce<number[][]>(
    (places, size) =>
      places.flatMap((place) => Array.from({ length: size }, (_, i) => [...place, i])),
    [[]],
  );
}

/** An axis of size 1 repeats. */
export function indexOf(place: readonly number[], shape: readonly number[]): number {
  return shape.reduce((index, size, axis) => index * size + (size === 1 ? 0 : place[axis]), 0);
}

/** With 0 for -0. */
export async function numbersIn(tensor: Tensor): Promise<number[]> {
  return Array.from(await tensor.read(), (value) => value + 0);
}
