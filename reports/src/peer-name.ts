import type { ReportRow, Speedup } from './report.ts';

/** The peer of a row's speed-up, and what a reader must know to weigh it. */
export function peerName({ backend, workload, unfused }: Speedup, row: ReportRow): string {
  const marks = [workload !== row.workload && 'float', unfused && 'unfused'];
  return [backend.slice('peer:'.length), ...marks.filter(Boolean)].join(', ');
}
