import { type EncodingGemmSpec, randomKey } from '@lowbit/core';
import { productOfCodes } from '@lowbit/reference/ops/encoding-gemm';
import { type Case, cycle, type Outcome } from '../case.ts';
import {
  expectClose,
  expectExact,
  expectFewDifferences,
  largestMagnitude,
  ulps,
} from '../compare.ts';

const key = randomKey({ seed: 3 });

/** A code may fall either side of a boundary, so the later steps follow from the backend's own. */
function check(spec: EncodingGemmSpec, outcome: Outcome): void {
  const { inputs, actual } = outcome;
  expectClose('a', outcome, () => 1);
  expectFewDifferences('a', outcome);
  const c = productOfCodes(spec, { ...inputs, a: actual.a });
  const largest = Float32Array.of(c.every(Number.isFinite) ? largestMagnitude(actual.c) : NaN);
  const following = { ...outcome, expected: { c, largest } };
  expectClose('c', following, ulps(4));
  expectExact('largest', following);
}

export function encodingCase([m, n, k]: readonly number[], index: number, scale?: number): Case {
  const bits = cycle([8, 4, 8, 6, 3], index);
  const rounding = cycle(['stochastic', 'nearest'] as const, index);
  const aScales = cycle(['row', 'tensor', 'tensor'] as const, index);
  const spec: EncodingGemmSpec = { op: 'encoding-gemm', m, n, k, bits, rounding, aScales };
  const top = 2 ** (bits - 1) - 1;
  return {
    name: `encoding-gemm ${m}x${n}x${k} ${bits} ${rounding} ${aScales} scale=${scale ?? 'clipping'}`,
    spec,
    scalars: rounding === 'stochastic' ? { ...key } : {},
    nonFinite: Number.isNaN(scale),
    inputs: (data) => ({
      x: data.normal(m * k),
      scale: Float32Array.of(Number.isNaN(scale) ? 0 : (scale ?? 3 / top)),
      aScales: data.uniform(aScales === 'row' ? m : 1, 0.5, 2).map((by) => by * (scale ?? 1)),
      b: data.integers(n * k, -top, top),
      bScales: data.uniform(1, 0.002, 0.03),
    }),
    check: (outcome) => check(spec, outcome),
  };
}

export function* encodingGemmCases(): Iterable<Case> {
  const shapes = [
    [1, 1, 1],
    [3, 5, 7],
    [12, 33, 64],
    [63, 1, 17],
    [65, 66, 129],
    [130, 129, 32],
    [16_389, 3, 5],
    [8193, 5, 3],
    [7, 9, 2051],
    [2, 130, 16],
    // Enough rows for a GPU to choose its largest tiles.
    [16_300, 66, 9],
  ];
  for (const [index, shape] of shapes.entries()) yield encodingCase(shape, index);
  for (const [index, scale] of [0, NaN].entries()) yield encodingCase([17, 9, 33], index, scale);
}
