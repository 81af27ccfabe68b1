// Checks attention in two ways: rows from every tile of queries against the reference, and every
// row against a sum that the generated values keep.
import { type AttentionSpec, errorMetrics, randomBits } from '@lowbit/core';
import { attendRow } from '@lowbit/reference/ops/attention';
import { sum } from '../tensors.ts';
import type { Verdict } from '../workload.ts';
import { compare } from './compare.ts';
import type { Launch } from './oracle.ts';
import { evenlySpread } from './picks.ts';

/** Scores and weighted values that the scalar reference may compute for one check. */
const sampleBudget = 2 ** 26;
const leastRows = 32;

/** Each row of V is moved to add up to this. Weights add up to 1, so each row of the output does too. */
const rowSum = 1;

export function fixRowSums(v: Float32Array, valueDim: number): void {
  if (valueDim === 1) return;
  for (let start = 0; start < v.length; start += valueDim) {
    let total = 0;
    for (let i = start; i < start + valueDim; i++) total += v[i];
    for (let i = start; i < start + valueDim; i++) v[i] += (rowSum - total) / valueDim;
  }
}

/** One row at a random place in each of equal runs of rows, and the first and last of all. */
function sampledRows({ batch, heads, queries, keys, dim, valueDim }: AttentionSpec): number[] {
  const rows = batch * heads * queries;
  const affordable = Math.max(leastRows, sampleBudget / (keys * (dim + valueDim)));
  const run = Math.ceil(rows / affordable);
  const sampled = Array.from({ length: Math.ceil(rows / run) }, (_, index) =>
    Math.min(index * run + (randomBits(1, 2, index) % run), rows - 1),
  );
  return [...new Set([0, ...sampled, rows - 1])];
}

function placeOf({ queries }: AttentionSpec, row: number): string {
  return `head ${Math.floor(row / queries)}, query ${row % queries}`;
}

/**
 * Over many keys, weights that round to 0 can take much from a row. So the reference has the last
 * word on the rows that are furthest off, and on some spread over the other suspects.
 */
function rowSumFault(
  { out, expected: { spec }, fixedRowSums }: AttentionOutput,
  referenceRow: (row: number) => ArrayLike<number>,
  slack: number,
) {
  const { queries, keys, valueDim, causal, precision } = spec;
  const tolerance = { f32: 1e-4, 'i8-f16': 5e-3, i8: 0.15 }[precision] + 4 * slack;
  const suspects: { row: number; total: number; allowed: number; excess: number }[] = [];
  for (let row = 0; row < out.length / valueDim; row++) {
    let [total, squares] = [0, 0];
    for (let i = row * valueDim; i < (row + 1) * valueDim; i++) {
      total += out[i];
      squares += out[i] * out[i];
    }
    if (!Number.isFinite(total)) return `out has NaN or infinity in ${placeOf(spec, row)}`;
    if (!fixedRowSums || valueDim === 1) continue;
    const wanted = causal && row % queries < queries - keys ? 0 : rowSum;
    const allowed = tolerance * (rowSum + Math.sqrt(squares));
    const excess = Math.abs(total - wanted) - allowed;
    if (excess > 0) suspects.push({ row, total, allowed, excess });
  }
  const worst = suspects.toSorted((a, b) => b.excess - a.excess).slice(0, leastRows);
  const spread = evenlySpread(suspects.length, leastRows).map((index) => suspects[index]);
  for (const { row, total, allowed } of new Set([...worst, ...spread])) {
    const wanted = sum(Array.from(referenceRow(row)));
    if (Math.abs(total - wanted) > allowed / 4) {
      return `out adds up to ${total.toPrecision(3)}, not ${wanted.toPrecision(3)}, in ${placeOf(spec, row)}`;
    }
  }
  return undefined;
}

export interface AttentionOutput {
  out: Float32Array;
  /** The method's own launch, and that of float attention. */
  expected: Launch<AttentionSpec>;
  exact: Launch<AttentionSpec>;
  /** Whether V went through {@link fixRowSums}. */
  fixedRowSums: boolean;
}

export function checkAttention(output: AttentionOutput, slack: number): Verdict {
  const { out, expected, exact } = output;
  const { spec } = expected;
  const { queries, valueDim } = spec;
  const rows = sampledRows(spec);
  const gather = (rowAt: (row: number) => ArrayLike<number>) => {
    const values = new Float64Array(rows.length * valueDim);
    rows.forEach((row, index) => values.set(rowAt(row), index * valueDim));
    return values;
  };
  const rowsOf =
    ({ spec, operands, scalars }: Launch<AttentionSpec>) =>
    (row: number) =>
      attendRow(spec, operands, scalars.scale, Math.floor(row / queries), row % queries);
  const actual = gather((row) => out.subarray(row * valueDim, (row + 1) * valueDim));
  const exactRows = gather(rowsOf(exact));
  const wrong =
    rowSumFault(output, rowsOf(expected), slack) ??
    compare({
      label: 'out',
      actual,
      expected: spec.precision === 'f32' ? exactRows : gather(rowsOf(expected)),
      exact: exactRows,
      width: valueDim,
      where: (index) => placeOf(spec, rows[index]),
      slack,
    });
  return { wrong, error: errorMetrics(actual, exactRows) };
}
