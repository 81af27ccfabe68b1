import { findWorkload, shownParams } from '@lowbit/benchmarks/plan';
import { familyOf, type Workload } from '@lowbit/benchmarks/workload';
import {
  compare,
  formatBackend,
  formatByteRate,
  formatBytes,
  formatDuration,
  formatError,
  formatOpsRate,
  formatRatio,
  formatTokenRate,
  oneLine,
  type Report,
  type ReportRow,
  type Results,
  type Speedup,
} from '@lowbit/reports';
import { isPast, markedError, markedRealisticError } from '@lowbit/reports/error-budget';
import { firstFew, notRunByWorkload, notRunSentence } from '@lowbit/reports/not-run';
import { type Column, paint, tableLines } from './terminal.ts';

interface Line {
  row: ReportRow;
  heading: string;
  method: string;
}

/** Below this many operations a byte, memory sets the pace. */
const computeBound = 4;

function rate({ medianNs, tokens, ops = 0, bytesMoved = 0 }: ReportRow): string {
  if (!medianNs) return '';
  if (tokens) return `${formatTokenRate({ tokens, medianNs })} tokens/s`;
  if (ops + bytesMoved === 0) return '';
  const perSecond = 1e9 / medianNs;
  return ops > computeBound * bytesMoved
    ? formatOpsRate(ops * perSecond)
    : formatByteRate(bytesMoved * perSecond);
}

export const errorCell = (row: ReportRow) =>
  isPast(row, 'error') ? paint('yellow', markedError(row)) : markedError(row);
export const realisticCell = (row: ReportRow) =>
  isPast(row, 'realisticError')
    ? paint('yellow', markedRealisticError(row))
    : markedRealisticError(row);

export function ratioCell(speedup: Speedup | undefined, row: ReportRow): string {
  const text = formatRatio(speedup?.ratio);
  if ((speedup?.low ?? 0) > 1) return row.pastBudget ? text : paint('green', text);
  return (speedup?.high ?? 1) < 1 ? paint('yellow', text) : text;
}

function peerName({ overPeer: peer, workload }: ReportRow): string {
  if (!peer) return '';
  const inF32 = peer.workload !== workload && !/-(bf16|tf32)$/.test(peer.backend);
  const words = [peer.backend.replace('peer:', ''), inF32 && 'f32', peer.unfused && '(unfused)'];
  return paint('dim', words.filter(Boolean).join(' '));
}

function time({ status, medianNs }: ReportRow): string {
  if (status === 'ok') return formatDuration(medianNs) || 'not timed';
  return status === 'unsupported' ? paint('dim', status) : paint('red', status);
}

const columns: Column<Line>[] = [
  { title: 'method', cell: ({ method }) => method },
  {
    title: 'backend',
    cell: ({ row }) =>
      formatBackend(row) + (row.deviceKind === 'hardware' ? '' : ` (${row.deviceKind})`),
  },
  { title: 'threads', align: 'right', cell: ({ row }) => String(row.threads) },
  { title: 'time', align: 'right', cell: ({ row }) => time(row) },
  { title: 'rate', align: 'right', cell: ({ row }) => rate(row) },
  { title: 'vs f32', align: 'right', cell: ({ row }) => ratioCell(row.overF32, row) },
  { title: 'vs peer', align: 'right', cell: ({ row }) => ratioCell(row.overPeer, row) },
  { title: 'best peer', cell: ({ row }) => peerName(row) },
  { title: 'bytes', align: 'right', cell: ({ row }) => formatBytes(row.stateBytes || undefined) },
  { title: 'peak', align: 'right', cell: ({ row }) => formatBytes(row.peakBytes) },
  {
    title: 'variance',
    align: 'right',
    cell: ({ row }) => formatError(row.gradientVariance || undefined),
  },
  { title: 'error', align: 'right', cell: ({ row }) => errorCell(row) },
  { title: 'realistic', align: 'right', cell: ({ row }) => realisticCell(row) },
];

/** Each reason once, with the rows that share it. */
function reasons(lines: readonly Line[]): string[] {
  const workloads = new Map<string, Set<string>>();
  for (const { row } of lines.filter(({ row }) => row.reason !== undefined)) {
    const text = oneLine(`${row.backend} (${row.status}): ${row.reason}`);
    workloads.set(text, (workloads.get(text) ?? new Set()).add(row.workload));
  }
  return [...workloads].map(
    ([text, names]) =>
      `${names.size > 2 ? `${names.size} workloads` : [...names].join(' and ')} on ${text}`,
  );
}

const maxNotRunNames = 6;

function notRunLine(report: Report): string {
  if (report.notRun.length === 0) return '';
  const names = notRunByWorkload(report).map(({ workload }) => workload);
  return `${notRunSentence(report)}, of ${firstFew(names, maxNotRunNames, ', ')}.`;
}

/** A block for each family and shape, in which each backend's methods stand together. */
export function resultsTable(
  results: Results,
  workloads: readonly Workload[],
  maxError?: number,
): string {
  const report = compare([{ name: 'results.json', results }], maxError);
  const lines = report.rows
    .filter(({ status }) => status !== 'missing')
    .map((row): Line => {
      const { shape, settings } = shownParams(findWorkload(workloads, row.workload), row.params);
      const family = familyOf(row.workload);
      return {
        row,
        heading: `${family}  ${shape}${row.input ? `  ${oneLine(row.input.name)}` : ''}`,
        method: `${row.workload.slice(family.length + 1)} ${settings}`.trim(),
      };
    });
  if (lines.length === 0) return notRunLine(report) || 'No rows.';
  const headings = [...new Set(lines.map(({ heading }) => heading))];
  const backends = [...new Set(results.run?.planned?.map(({ backend }) => backend))];
  const rank = ({ row }: Line) =>
    backends.indexOf(row.backend) + (row.backend.startsWith('peer:') ? backends.length : 0);
  lines.sort(
    (a, b) =>
      headings.indexOf(a.heading) - headings.indexOf(b.heading) ||
      a.row.threads - b.row.threads ||
      rank(a) - rank(b),
  );
  const [titles, ...texts] = tableLines(columns, lines);
  const blocks = headings.map((heading) =>
    [
      paint('bold', heading),
      titles,
      ...texts.filter((_, index) => lines[index].heading === heading),
    ].join('\n'),
  );
  return [...blocks, reasons(lines).join('\n'), notRunLine(report)].filter(Boolean).join('\n\n');
}
