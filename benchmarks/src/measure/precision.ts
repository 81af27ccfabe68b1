// How well a group's ratios are known so far, as its report would show them.
import type { Results } from '@lowbit/reports';
import { unique } from '@lowbit/reports/collections';
import { compare } from '@lowbit/reports/compare';
import { halfWidth } from '@lowbit/reports/statistics';
import type { Workload } from '../workload.ts';
import { hasRow, type Measurement, rowOf } from './measurement.ts';

/** A group gets more rounds while any of its intervals has a larger half-width. */
export const narrowEnough = 0.05;

/** The largest half-width among the ratios over f32 and over the best peer, or 0 if there are none. */
export function widestHalfWidth(
  measurements: readonly Measurement[],
  workloads: readonly Workload[],
): number {
  const results: Results = {
    schema: 1,
    machine: {},
    devices: unique(measurements.map(({ target }) => target.device)),
    results: measurements.filter(hasRow).map((measurement) => rowOf(measurement, workloads)),
  };
  const speedups = compare([{ name: '', results }]).rows.flatMap(({ overF32, overPeer }) =>
    [overF32, overPeer].flatMap((speedup) => speedup ?? []),
  );
  return speedups.reduce((widest, speedup) => Math.max(widest, halfWidth(speedup)), 0);
}
