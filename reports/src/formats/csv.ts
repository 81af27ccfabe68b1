import { stringify } from 'csv-stringify/sync';
import type { ListedRow, Report } from '../report.ts';
import { formatParams, oneLine } from '../wording.ts';

const columns: Record<string, (row: ListedRow) => string | number | null | undefined> = {
  machine: (row) => row.machine,
  workload: (row) => row.workload,
  params: (row) => formatParams(row.params),
  seed: (row) => row.seed,
  input: (row) => row.input?.name,
  backend: (row) => row.backend,
  variant: (row) => row.variant,
  runtime: (row) => row.runtime,
  threads: (row) => row.threads,
  deviceKind: (row) => row.deviceKind,
  status: (row) => row.status,
  reason: (row) => row.reason,
  clock: (row) => row.clock,
  medianNs: (row) => row.medianNs,
  processes: (row) => row.samplesNs?.filter(({ length }) => length > 0).length,
  ops: (row) => row.ops,
  bytesMoved: (row) => row.bytesMoved,
  stateBytes: (row) => row.stateBytes,
  gradientVariance: (row) => row.gradientVariance,
  joules: (row) => row.joules,
  cosine: (row) => row.error?.cosine,
  relativeL1: (row) => row.error?.relativeL1,
  overF32: (row) => row.overF32?.ratio,
  overF32Low: (row) => row.overF32?.low,
  overF32High: (row) => row.overF32?.high,
  peer: (row) => row.overPeer?.backend,
  peerWorkload: (row) => row.overPeer?.workload,
  overPeer: (row) => row.overPeer?.ratio,
  overPeerLow: (row) => row.overPeer?.low,
  overPeerHigh: (row) => row.overPeer?.high,
  peerUnfused: (row) => row.overPeer && String(row.overPeer.unfused ?? false),
  tokens: (row) => row.tokens,
  peakBytes: (row) => row.peakBytes,
  launches: (row) => row.launches,
  driverCalls: (row) => row.driverCalls,
  heldBytes: (row) => row.heldBytes,
  pastErrorBudget: (row) => row.error && String(row.pastBudget ?? false),
  realisticCosine: (row) => row.realisticError?.cosine,
  realisticRelativeL1: (row) => row.realisticError?.relativeL1,
};

export function renderCsv(report: Report): string {
  const rows = [...report.rows, ...report.notRun];
  const cells = Object.values(columns);
  return stringify([Object.keys(columns), ...rows.map((row) => cells.map((cell) => cell(row)))], {
    // Only text is guarded against formulas, so that a negative number stays a number.
    cast: { string: (text) => ({ value: oneLine(text).trim(), escape_formulas: true }) },
  });
}
