// The few lines that `bench` ends with.
import {
  compare,
  formatBackend,
  formatBytes,
  formatDuration,
  formatRatio,
  formatTokenRate,
  oneLine,
  type ReportRow,
  type Results,
} from '@lowbit/reports';
import {
  type Answer,
  answersOf,
  byteSaving,
  choiceName,
  isRankedByBytes,
  mainAnswers,
} from '@lowbit/reports/answer';
import { formatLimit } from '@lowbit/reports/error-budget';
import { errorCell, ratioCell, realisticCell } from './results-table.ts';
import { type Column, paint, tableLines } from './terminal.ts';

const speed = (row: ReportRow) =>
  row.tokens ? `${formatTokenRate(row)} tokens/s` : formatDuration(row.medianNs);

function memory(row: ReportRow): string {
  if (!isRankedByBytes(row)) return formatBytes(row.peakBytes);
  const saving = byteSaving(row);
  return formatBytes(row.heldBytes) + (saving ? `, ${formatRatio(saving)} less` : '');
}

const columns: Column<Answer>[] = [
  { title: 'work', cell: ({ kind }) => oneLine(kind) },
  { title: 'backend', cell: ({ best }) => formatBackend(best) },
  { title: 'speed', align: 'right', cell: ({ best }) => speed(best) },
  { title: 'vs f32', align: 'right', cell: ({ best }) => ratioCell(best.overF32, best) },
  { title: 'vs peer', align: 'right', cell: ({ best }) => ratioCell(best.overPeer, best) },
  { title: 'memory', align: 'right', cell: ({ best }) => memory(best) },
  { title: 'error', align: 'right', cell: ({ best }) => errorCell(best) },
  { title: 'realistic', align: 'right', cell: ({ best }) => realisticCell(best) },
  { title: 'budget', align: 'right', cell: ({ limit }) => formatLimit(limit) },
  { title: 'choice', cell: ({ best }) => oneLine(choiceName(best)) },
];

/** Empty if nothing was timed on hardware. */
export function answerLines(results: Results, maxError?: number): string {
  const report = compare([{ name: 'results.json', results }], maxError);
  const answers = mainAnswers(answersOf(report));
  if (answers.length === 0) return '';
  const byBytes = answers.some(({ best }) => isRankedByBytes(best));
  const title = `The fastest within the error budget (--max-error)${byBytes ? '; for optimizers, the fewest bytes with weights' : ''}`;
  return [paint('bold', title), ...tableLines(columns, answers)].join('\n');
}
