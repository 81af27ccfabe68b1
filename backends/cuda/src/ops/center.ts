import type { CenterSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';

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
