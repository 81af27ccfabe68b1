// Checks every element of a matrix product in time proportional to its operands, by Freivalds's
// method: if c = a * transpose(b), then c * r = a * (transpose(b) * r) for any vector r.
import { type ErrorMetrics, errorMetrics, randomBits, uniformValues } from '@lowbit/core';
import type { Verdict } from '../workload.ts';
import { compare, rootMeanSquare } from './compare.ts';
import { entriesAt, probeCount, type Product, times, transposeTimes } from './factors.ts';

export interface ProductOutput {
  label: string;
  actual: Float32Array;
  /** With the operands as the method rounds them. */
  expected: Product;
  exact: Product;
  /** See `Comparison`. */
  share?: number;
}

const sampledEntries = 2048;

function projectProduct({ a, b }: Product, probes: Float64Array): Float64Array {
  return times(a, transposeTimes(b, probes));
}

/**
 * Caps a row's relative tolerance. It must catch 64 stale values, which change a row of `n` by only
 * `sqrt(64 / n)`, yet pass a few flipped codes, each worth about `3 / sqrt(k)` of the method's error.
 */
function rowCeiling(n: number, k: number, error: number): number {
  return Math.max(0.25 * Math.sqrt(64 / n), (15 / Math.sqrt(k)) * error);
}

function faultOf(output: ProductOutput, slack: number, generated: boolean): string | undefined {
  const { label, actual, share } = output;
  const { a, b } = output.exact;
  const [m, n, k] = [a.rows, b.rows, a.depth];
  if (actual.length !== m * n) return `${label} has ${actual.length} values, not ${m * n}`;
  // No weight is near zero, so no element is overlooked.
  const probes = Float64Array.from(uniformValues(probeCount * n, { seed: 1 }), (uniform) =>
    uniform < 0.5 ? -0.5 - 2 * uniform : 2 * uniform - 0.5,
  );
  const exact = projectProduct(output.exact, probes);
  const expected =
    output.expected === output.exact ? exact : projectProduct(output.expected, probes);
  return compare({
    label,
    actual: times({ values: actual, rows: m, depth: n }, probes),
    expected,
    exact,
    width: probeCount,
    where: (row) => `row ${row}`,
    slack,
    share,
    // A user's values may have few digits, and then many lie exactly between two codes.
    ceiling: generated ? rowCeiling(n, k, errorMetrics(expected, exact).relativeL2) : undefined,
    noise: 1e-6 * rootMeanSquare(a.values) * rootMeanSquare(b.values) * Math.sqrt(n * k),
  });
}

/** Over all of a small product, and a sample of a large one. */
function errorOf({ actual, exact }: ProductOutput): ErrorMetrics {
  const count = exact.a.rows * exact.b.rows;
  const indices = Array.from({ length: Math.min(count, sampledEntries) }, (_, draw) =>
    count > sampledEntries ? randomBits(1, 2, draw) % count : draw,
  );
  return errorMetrics(
    indices.map((index) => actual[index]),
    entriesAt(exact, indices),
  );
}

/** The error is that of the least accurate product. */
export function checkProducts(
  outputs: readonly ProductOutput[],
  slack: number,
  generated: boolean,
): Verdict {
  const errors = outputs.map(errorOf);
  return {
    wrong: outputs.map((output) => faultOf(output, slack, generated)).find(Boolean),
    error: errors.reduce((worst, error) => (error.relativeL1 > worst.relativeL1 ? error : worst)),
  };
}
