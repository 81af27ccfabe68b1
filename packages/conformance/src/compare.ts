import { errorMetrics } from '@lowbit/core';
import type { Outcome } from './case.ts';

export class Mismatch extends Error {}

export function mismatch(name: string, index: number, { actual, expected }: Outcome): Mismatch {
  return new Mismatch(`${name}[${index}] is ${actual[name][index]}, not ${expected[name][index]}`);
}

/** Each element is within its tolerance, and non-finite exactly where the reference is. */
export function expectClose(
  name: string,
  outcome: Outcome,
  tolerance: (expected: number, index: number) => number,
): void {
  const [actual, expected] = [outcome.actual[name], outcome.expected[name]];
  for (let i = 0; i < expected.length; i++) {
    const close = Number.isFinite(expected[i])
      ? actual[i] === expected[i] || Math.abs(actual[i] - expected[i]) <= tolerance(expected[i], i)
      : !Number.isFinite(actual[i]);
    if (!close) throw mismatch(name, i, outcome);
  }
}

export function expectExact(name: string, outcome: Outcome): void {
  expectClose(name, outcome, () => 0);
}

/** A tolerance of `count` units in the last place of f32. */
export function ulps(count: number): (value: number) => number {
  return (value) => count * 2 ** -23 * Math.abs(value);
}

/** Nearly all elements are equal. Only those that fell on a rounding boundary may differ. */
export function expectFewDifferences(name: string, outcome: Outcome, share = 1 / 500): void {
  const [actual, expected] = [outcome.actual[name], outcome.expected[name]];
  let differences = 0;
  for (let i = 0; i < expected.length; i++) {
    if (Number.isFinite(expected[i]) && actual[i] !== expected[i]) differences++;
  }
  if (differences > 1 + expected.length * share) {
    throw new Mismatch(`${differences} of the ${expected.length} elements of ${name} differ`);
  }
}

/** Wherever the reference is not finite, neither is the result. 0 times NaN may spread it further. */
export function expectVisible(name: string, outcome: Outcome): void {
  const [actual, expected] = [outcome.actual[name], outcome.expected[name]];
  for (let i = 0; i < expected.length; i++) {
    if (!Number.isFinite(expected[i]) && Number.isFinite(actual[i]))
      throw mismatch(name, i, outcome);
  }
}

export function largestMagnitude(values: ArrayLike<number>): number {
  return Array.from(values).reduce(
    (max, value) => (Number.isFinite(value) ? Math.max(max, Math.abs(value)) : max),
    0,
  );
}

/** Bounds the relative L2 error `overall`, and the `worst` error as a share of the largest value. */
export function expectNear(
  name: string,
  outcome: Outcome,
  { overall, worst }: { overall: number; worst: number },
): void {
  const largest = largestMagnitude(outcome.expected[name]);
  expectClose(name, outcome, () => worst * largest);
  const { relativeL2 } = errorMetrics(outcome.actual[name], outcome.expected[name]);
  if (!(relativeL2 <= overall))
    throw new Mismatch(`${name} is off by ${relativeL2}, over ${overall}`);
}
