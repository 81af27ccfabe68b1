import type { CenterSpec } from '@lowbit/core';
import type { Place, Plan } from '../plan.ts';

/** The blocks of a kernel built on `ColumnStrip`. */
export function columnStrips({ batch, rows, cols }: Omit<CenterSpec, 'op'>, stripRows: number) {
  return { blocks: batch * Math.ceil(rows / stripRows) * Math.ceil(cols / 32) };
}

export function center(plan: Plan, spec: CenterSpec): void {
  const { batch, rows, cols } = spec;
  // Every block adds up all strips of its columns, which should be little beside its own rows.
  const stripRows = Math.max(128, 4 * Math.ceil(Math.sqrt(rows)));
  const stripSums = plan.scratch(4 * batch * Math.ceil(rows / stripRows) * cols);
  for (const kernel of ['sumStrips', 'subtractMeans']) {
    plan.launch(kernel, columnStrips(spec, stripRows), { rows, cols, stripRows, stripSums });
  }
}

/** Sums `x [rows, cols]` down its columns, in strips short enough to keep the error small. */
export function sumColumns(plan: Plan, sums: Place, x: Place, rows: number, cols: number): void {
  const stripRows = 512;
  const strips = Math.ceil(rows / stripRows);
  const stripSums = strips === 1 ? sums : plan.scratch(4 * strips * cols);
  const grid = columnStrips({ batch: 1, rows, cols }, stripRows);
  plan.launch('sumStrips', grid, { x, rows, cols, stripRows, stripSums });
  if (strips > 1) sumColumns(plan, sums, stripSums, strips, cols);
}
