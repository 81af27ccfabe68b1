import { around, type Case, nonFiniteValues } from '../case.ts';
import { expectClose } from '../compare.ts';

const mean = 5;

export const centerTolerance = (rows: number) => mean * 2e-7 * (4 + Math.sqrt(rows));

export function centerInputs(length: number, poisonAt: number, poison?: number): Case['inputs'] {
  return (data) => {
    const x = data.normal(length).map((value) => value + mean);
    if (poison !== undefined) x[poisonAt] = poison;
    return { x };
  };
}

function centerCase(batch: number, rows: number, cols: number, poison?: number): Case {
  return {
    name: `center ${batch}x${rows}x${cols}${poison === undefined ? '' : ` with ${poison}`}`,
    spec: { op: 'center', batch, rows, cols },
    nonFinite: poison !== undefined,
    inputs: centerInputs(batch * rows * cols, cols + 1, poison),
    check: (outcome) => expectClose('y', outcome, () => centerTolerance(rows)),
  };
}

export function* centerCases(): Iterable<Case> {
  for (const cols of [1, 3, ...around(16, 64), 300]) yield centerCase(2, 37, cols);
  for (const rows of [1, 2, 257, 4100]) yield centerCase(3, rows, 40);
  for (const poison of nonFiniteValues) yield centerCase(2, 9, 21, poison);
}
