// The columns that tables of rows are made from, in the static page and in its script alike.
import { type ErrorField, errorSize, isPast } from '../error-budget.ts';
import { peerName } from '../peer-name.ts';
import type { ReportRow, Speedup } from '../report.ts';
import {
  formatBackend,
  formatBytes,
  formatDuration,
  formatError,
  formatInterval,
  formatRatio,
  formatTokenRate,
  plural,
  tokensPerSecond,
} from '../wording.ts';
import { type Column, type Content, markup } from './markup.ts';

export interface RowColumn extends Column<ReportRow> {
  /** What the column sorts by. Rows without a value go last. */
  value: (row: ReportRow) => string | number | undefined;
}

export const withDetail = (main: Content, detail: string | undefined) =>
  markup`${main}${detail && markup`<small>${detail}</small>`}`;

/** A ratio whose interval spans 1 is neither a gain nor a loss. Speed past the error budget is no gain. */
export function toneOf({ ratio, low = ratio, high = ratio }: Speedup, row: ReportRow): string {
  if (low > 1) return row.pastBudget ? '' : 'gain';
  return high < 1 ? 'loss' : '';
}

function speedupCell(row: ReportRow, speedup: Speedup | undefined, against?: string): Content {
  if (!speedup) return '';
  const ratio = markup`<b class="${toneOf(speedup, row)}">${formatRatio(speedup.ratio)}</b>`;
  return withDetail(ratio, [formatInterval(speedup), against].filter(Boolean).join(' '));
}

function errorColumn(title: string, field: ErrorField): RowColumn {
  const cell = (row: ReportRow) => {
    const text = formatError(row[field]?.relativeL1);
    return isPast(row, field)
      ? withDetail(markup`<b class="past">${text}</b>`, 'past budget')
      : text;
  };
  return { title, kind: 'number', cell, value: (row) => errorSize(row[field]) };
}

const withWeights = ({ heldBytes, stateBytes }: ReportRow) =>
  heldBytes === stateBytes ? undefined : heldBytes;

export const rowColumns = {
  workload: {
    title: 'Workload',
    cell: (row) => withDetail(markup`<b>${row.workload}</b> ${row.options}`, row.shape),
    value: (row) => `${row.workload} ${row.shape}`,
  },
  machine: { title: 'Machine', cell: (row) => row.machine, value: (row) => row.machine },
  backend: {
    title: 'Backend',
    cell: (row) => withDetail(formatBackend(row), row.variant),
    value: formatBackend,
  },
  threads: { title: 'Threads', kind: 'number', cell: (r) => r.threads, value: (r) => r.threads },
  time: {
    title: 'Time',
    kind: 'number',
    cell: (row) =>
      withDetail(formatDuration(row.medianNs), row.clock === 'device' ? 'device clock' : ''),
    value: (row) => row.medianNs,
  },
  tokenRate: { title: 'Tokens/s', kind: 'number', cell: formatTokenRate, value: tokensPerSecond },
  overF32: {
    title: 'Over f32',
    kind: 'number',
    cell: (row) => speedupCell(row, row.overF32),
    value: (row) => row.overF32?.ratio,
  },
  overPeer: {
    title: 'Over fastest peer',
    kind: 'number',
    cell: (row) => row.overPeer && speedupCell(row, row.overPeer, peerName(row.overPeer, row)),
    value: (row) => row.overPeer?.ratio,
  },
  state: {
    title: 'State',
    kind: 'number',
    cell: (row) => formatBytes(row.stateBytes || undefined),
    value: (row) => row.stateBytes || undefined,
  },
  held: {
    title: 'With weights',
    kind: 'number',
    cell: (row) => formatBytes(withWeights(row)),
    value: withWeights,
  },
  peak: {
    title: 'Peak memory',
    kind: 'number',
    cell: (row) => formatBytes(row.peakBytes),
    value: (row) => row.peakBytes,
  },
  launches: {
    title: 'Launches',
    kind: 'number',
    cell: ({ launches, driverCalls }) =>
      withDetail(launches ?? '', driverCalls ? plural(driverCalls, 'driver call') : ''),
    value: (row) => row.launches,
  },
  variance: {
    title: 'Gradient variance',
    kind: 'number',
    cell: (row) => (row.gradientVariance ? formatError(row.gradientVariance) : ''),
    value: (row) => row.gradientVariance || undefined,
  },
  error: errorColumn('Error', 'error'),
  realisticError: errorColumn('Realistic error', 'realisticError'),
  status: {
    title: 'Status',
    kind: 'prose',
    cell: (row) =>
      withDetail(
        markup`<span class="tag ${row.pastBudget && row.status === 'ok' ? 'past' : row.status}">${row.status}</span>`,
        row.reason,
      ),
    value: (row) => row.status,
  },
} satisfies Record<string, RowColumn>;

/** The columns that say which row this is. */
export function namingColumns(severalMachines: boolean): RowColumn[] {
  const { workload, machine, backend, threads } = rowColumns;
  return severalMachines ? [workload, machine, backend, threads] : [workload, backend, threads];
}
