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
  const shapes = [
    [1, 1],
    [5, 1],
    [1, 33],
    ...around(64).map((cols) => [3, cols]),
    [70, 1030],
    [2100, 20],
  ];
  for (const op of ['rms-norm', 'rms-norm-backward'] as const) {
    for (const [rows, cols] of shapes) yield layerCase({ op, rows, cols }, `${rows}x${cols}`, 4e-6);
    for (const first of nonFiniteValues)
      yield layerCase({ op, rows: 3, cols: 9 }, '3x9', 4e-6, first);
  }
  yield layerCase({ op: 'rms-norm', rows: 2, cols: 1 }, '2x1', 4e-6, 0);
  yield layerCase({ op: 'rms-norm', rows: 3, cols: 9 }, '3x9', 4e-6, 1e20);
}

export function* swigluCases(): Iterable<Case> {
  for (const op of ['swiglu', 'swiglu-backward'] as const) {
    // `exp` is within 1e-5.
    for (const length of [1, ...around(16), 70_001])
      yield layerCase({ op, length }, `${length}`, 2e-5);
    for (const first of [0, -200, 200, ...nonFiniteValues])
      yield layerCase({ op, length: 9 }, '9', 2e-5, first);
  }
}

/** Row 0 has a class for its label, row 1 none, and rows 2 and 3 labels that are no class. */
function crossEntropyCase(rows: number, classes: number, gradient: boolean, first?: number): Case {
  const label = `${rows}x${classes}${first === undefined ? '' : ` with ${first}`}`;
  return {
    name: `cross-entropy ${label} gradient=${gradient}`,
    spec: { op: 'cross-entropy', rows, classes, gradient },
    nonFinite: !Number.isFinite(first ?? 0),
    inputs(data) {
      const x = data.normal(rows * classes, 3);
      if (first !== undefined) x[0] = first;
      const labels = data.integers(rows, 0, classes - 1);
      labels.set([classes - 1, -100, classes, 0.5].slice(0, rows));
      return { x, labels };
    },
    check(outcome) {
      // `exp` is within 1e-5 of its result, and the gradient at the label is that less 1.
      expectClose('losses', outcome, (loss) => 2e-5 * Math.max(1, loss));
      if (gradient) expectClose('x', outcome, (slope) => 3e-5 * (slope > 0 ? slope + 1e-30 : 1));
    },
  };
}

export function* crossEntropyCases(): Iterable<Case> {
  for (const gradient of [false, true]) {
    for (const classes of [1, 3, ...around(16, 64)]) yield crossEntropyCase(6, classes, gradient);
    yield crossEntropyCase(17, 4100, gradient);
    for (const first of [200, -200, ...nonFiniteValues])
      yield crossEntropyCase(2, 70, gradient, first);
  }
}
