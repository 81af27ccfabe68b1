import { floatTypes, type SumSquaresSpec } from '@lowbit/core';
import { around, type Case, nonFiniteValues } from '../case.ts';
import { expectClose } from '../compare.ts';

/** `last` replaces the last element of all. */
function sumCase(dtype: SumSquaresSpec['dtype'], lengths: number[], last?: number): Case {
  return {
    name: `sum-squares ${dtype} ${lengths.length} of up to ${Math.max(...lengths)}${last === undefined ? '' : ` with ${last}`}`,
    spec: { op: 'sum-squares', dtype, lengths },
    nonFinite: !Number.isFinite(last ?? 0),
    inputs(data) {
      const tensors = lengths.map((length) => data.normal(length));
      if (last !== undefined) tensors.at(-1)?.fill(last, -1);
      return Object.fromEntries(tensors.map((values, index) => [`x${index}`, values]));
    },
    check: (outcome) => expectClose('sum', outcome, (sum) => 1e-5 * sum),
  };
}

export function* sumSquaresCases(): Iterable<Case> {
  for (const dtype of floatTypes) {
    yield sumCase(dtype, [1]);
    yield sumCase(dtype, [...around(8, 2048), 10_001]);
  }
  yield sumCase(
    'f32',
    Array.from({ length: 260 }, (_, index) => 1 + (index % 3)),
  );
  // The square of 1e20 overflows.
  for (const last of [...nonFiniteValues, 1e20]) yield sumCase('f32', [5, 2051], last);
}
