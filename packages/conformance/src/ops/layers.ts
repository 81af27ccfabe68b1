import type { KernelSpec } from '@lowbit/core';
import { around, type Case, nonFiniteValues, randomOperands } from '../case.ts';
import { expectClose, largestMagnitude } from '../compare.ts';

/** The first element of `x` is `first`. Each output is within `share` of its largest value. */
function layerCase(spec: KernelSpec, label: string, share: number, first?: number): Case {
  return {
    name: `${spec.op} ${label}${first === undefined ? '' : ` with ${first}`}`,
    spec,
    scalars: { eps: 1e-5 },
    nonFinite: first !== undefined && !(Math.abs(first) < 1e19),
    inputs(data) {
      const inputs = randomOperands(spec, data);
      if (first !== undefined) inputs.x[0] = first;
      return inputs;
    },
    check(outcome) {
      for (const [name, expected] of Object.entries(outcome.expected)) {
        const largest = Math.max(1, largestMagnitude(expected));
        expectClose(name, outcome, () => share * largest);
      }
    },
  };
}

export function* rmsNormCases(): Iterable<Case> {
  const shapes = [[1, 1], [5, 1], [1, 33], ...around(64).map((cols) => [3, cols]), [70, 1030]];
  for (const op of ['rms-norm', 'rms-norm-backward'] as const) {
    for (const [rows, cols] of shapes) yield layerCase({ op, rows, cols }, `${rows}x${cols}`, 4e-6);
    for (const first of nonFiniteValues) yield layerCase({ op, rows: 3, cols: 9 }, '3x9', 4e-6, first);
  }
  yield layerCase({ op: 'rms-norm', rows: 2, cols: 1 }, '2x1', 4e-6, 0);
  yield layerCase({ op: 'rms-norm', rows: 3, cols: 9 }, '3x9', 4e-6, 1e20);
}

export function* swigluCases(): Iterable<Case> {
  for (const op of ['swiglu', 'swiglu-backward'] as const) {
    // `exp` is within 1e-5.
    for (const length of [1, ...around(16), 70_001]) yield layerCase({ op, length }, `${length}`, 2e-5);
    for (const first of [0, -200, 200, ...nonFiniteValues])
      yield layerCase({ op, length: 9 }, '9', 2e-5, first);
  }
}
