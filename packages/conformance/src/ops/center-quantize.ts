import { type Case, nonFiniteValues } from '../case.ts';
import { expectClose, expectFewDifferences } from '../compare.ts';
import { centerInputs, centerTolerance } from './center.ts';

function centerQuantizeCase([batch, rows, cols, groupRows]: number[], poison?: number): Case {
  const label = poison === undefined ? '' : ` with ${poison}`;
  return {
    name: `center-quantize ${batch}x${rows}x${cols} groupRows=${groupRows}${label}`,
    spec: { op: 'center-quantize', batch, rows, cols, groupRows },
    nonFinite: poison !== undefined,
    inputs: centerInputs(batch * rows * cols, cols + 1, poison),
    check(outcome) {
      expectClose('scales', outcome, () => centerTolerance(rows) / 127);
      if (poison !== undefined) return;
      expectClose('codes', outcome, () => 1);
      expectFewDifferences('codes', outcome);
    },
  };
}

export function* centerQuantizeCases(): Iterable<Case> {
  const shapes = [
    [1, 1, 1, 1],
    [2, 37, 3, 1],
    [3, 130, 17, 64],
    [2, 65, 32, 1],
    [2, 70, 128, 1],
    [3, 129, 80, 64],
    [1, 9, 2100, 9],
    [1, 600, 128, 512],
    // More than the CPU backends take at one time.
    [3, 1400, 130, 64],
  ];
  for (const shape of shapes) yield centerQuantizeCase(shape);
  for (const poison of nonFiniteValues) yield centerQuantizeCase([2, 9, 21, 4], poison);
}
