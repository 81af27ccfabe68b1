import { applyErrorBudget } from './error-budget.ts';
import { join } from './join.ts';
import { addHeldBytes } from './optimizer-bytes.ts';
import type { Report, Source } from './report.ts';
import { nameShapes } from './shapes.ts';
import { addSpeedups } from './speedups.ts';

/**
 * Joins result files, and measures every row against its f32 baseline, its peers and the error
 * budget. `maxError` is a fraction, which replaces every family's default.
 */
export function compare(sources: readonly Source[], maxError?: number): Report {
  const report = join(sources);
  nameShapes([...report.rows, ...report.notRun]);
  addHeldBytes(report.rows);
  addSpeedups(report);
  applyErrorBudget(report, maxError);
  return report;
}
