import { join } from './join.ts';
import type { Report, Source } from './report.ts';
import { nameShapes } from './shapes.ts';
import { addSpeedups } from './speedups.ts';

/** Joins result files, and measures every row against its f32 baseline and its peers. */
export function compare(sources: readonly Source[]): Report {
  const report = join(sources);
  nameShapes([...report.rows, ...report.notRun]);
  addSpeedups(report);
  return report;
}
