import {
  type Answer,
  answersOf,
  backendLabel,
  byteSaving,
  choiceName,
  comparisonNotices,
  describeLead,
  headline,
  isModel,
  isRankedByBytes,
  lowBitLosses,
  modelStandings,
} from '../answer.ts';
import { unique } from '../collections.ts';
import { formatLimit, markedError, markedRealisticError } from '../error-budget.ts';
import { notRunByWorkload, notRunSentence, type NotRunWork } from '../not-run.ts';
import { peerName } from '../peer-name.ts';
import { isProblem, type Report, type ReportRow, type Speedup } from '../report.ts';
import {
  formatBackend,
  formatBytes,
  formatCommand,
  formatDuration,
  formatError,
  formatInterval,
  formatRatio,
  formatTokenEnergy,
  formatTokenRate,
  plural,
} from '../wording.ts';
import { escapeMarkdown, markdownTable } from './markdown-text.ts';

/** GitHub refuses a comment of more than 65,536 characters. */
const maxCharacters = 60_000;

const answerRule =
  'Each choice is the fastest within its error budget; for optimizers, the one with the fewest bytes.';

export function formatSpeedup(speedup: Speedup | undefined): string {
  const interval = formatInterval(speedup);
  return formatRatio(speedup?.ratio) + (interval && ` (${interval})`);
}

const peerOf = (row: ReportRow) => (row.overPeer ? peerName(row.overPeer, row) : '');

type Column<T = ReportRow> = [title: string, cell: (item: T) => string];

/** Leaves out columns that are empty throughout. */
function tableOf<T>(all: Column<T>[], items: T[]): string {
  const columns = all.filter(([, cell]) => items.some(cell));
  return markdownTable(
    columns.map(([title]) => title),
    items.map((item) => columns.map(([, cell]) => cell(item))),
  );
}

const identity: Column[] = [
  ['Workload', (row) => `${row.workload} ${row.options}`.trim()],
  ['Shape', (row) => row.shape],
  ['Backend', formatBackend],
  ['Threads>', (row) => String(row.threads)],
];
const measures: Column[] = [
  ['Time>', (row) => formatDuration(row.medianNs) || 'not timed'],
  ['Tokens/s>', formatTokenRate],
  ['Over f32>', (row) => formatSpeedup(row.overF32)],
  ['Over fastest peer>', (row) => formatSpeedup(row.overPeer)],
  ['Peer', peerOf],
  ['State>', (row) => formatBytes(row.stateBytes || undefined)],
  ['Peak memory>', (row) => formatBytes(row.peakBytes)],
  ['Launches>', (row) => String(row.launches ?? '')],
  ['Gradient variance>', (row) => formatError(row.gradientVariance || undefined)],
  ['Error>', markedError],
  ['Realistic error>', markedRealisticError],
];
const outcome: Column[] = [
  ['Status', (row) => row.status],
  ['Reason', (row) => row.reason ?? ''],
];

function rowsTable(rows: ReportRow[], showMachine: boolean, last = measures): string {
  const machine: Column[] = showMachine ? [['Machine', (row) => row.machine]] : [];
  return tableOf([...machine, ...identity, ...last], rows);
}

const overPeer = (row: ReportRow) =>
  row.overPeer ? `${formatRatio(row.overPeer.ratio)} (${peerOf(row)})` : '';

/** `rows` are those of `modelStandings`. A work and shape is named once, on its best row. */
function modelTable(rows: ReportRow[], report: Report): string {
  const workOf = ({ kind, shape }: ReportRow) => `${kind.replace(/^model /, '')}: ${shape}`;
  const leading = new Set(rows.filter((row, i) => i === 0 || workOf(row) !== workOf(rows[i - 1])));
  return tableOf<ReportRow>(
    [
      ['Whole model', (row) => (leading.has(row) ? workOf(row) : '')],
      ['Backend', (row) => backendLabel(row, report)],
      ['Choice', choiceName],
      ['Tokens/s>', formatTokenRate],
      ['Peak memory>', (row) => formatBytes(row.peakBytes)],
      ['Energy per token>', formatTokenEnergy],
      ['Error>', markedError],
      ['Over f32>', (row) => formatRatio(row.overF32?.ratio)],
      ['Over fastest peer>', overPeer],
    ],
    rows,
  );
}

function bytesOf(row: ReportRow): string {
  const saving = byteSaving(row);
  const note = saving ? `, ${formatRatio(saving)} less` : '';
  return isRankedByBytes(row) ? formatBytes(row.heldBytes) + note : '';
}

function answerTable(answers: Answer[], report: Report): string {
  const backend = (answer: Answer) =>
    [backendLabel(answer.best, report), describeLead(answer, report)].filter(Boolean).join(', ');
  return tableOf<Answer>(
    [
      ['Work', ({ kind, best }) => [kind, best.shape].filter(Boolean).join(': ')],
      ['Choice', ({ best }) => choiceName(best)],
      ['Error>', ({ best }) => markedError(best)],
      ['Realistic error>', ({ best }) => markedRealisticError(best)],
      ['Budget>', ({ limit }) => formatLimit(limit)],
      ['Time>', ({ best }) => formatDuration(best.medianNs)],
      ['Over f32>', ({ best }) => formatRatio(best.overF32?.ratio)],
      ['Over fastest peer>', ({ best }) => overPeer(best)],
      ['Weights and state>', ({ best }) => bytesOf(best)],
      ['Backend', backend],
    ],
    answers,
  );
}

/** The table of whole models, then that of all other work. Each has at most `limit` rows. */
export function answerTables(answers: Answer[], report: Report, limit = Infinity): string[] {
  const models = modelStandings(report).slice(0, limit);
  const others = answers.filter(({ best }) => !isModel(best)).slice(0, limit);
  return [
    ...(models.length > 0 ? [modelTable(models, report)] : []),
    ...(others.length > 0 ? [answerTable(others, report)] : []),
  ];
}

export function machinesTable(machines: Report['machines']): string {
  return markdownTable(
    ['Machine', 'Hardware', 'Software', 'Command'],
    machines.map(({ label, facts, runs }) => [
      label,
      [facts.cpu, facts.cores && plural(facts.cores, 'core'), facts.gpu, facts.powerMode]
        .filter(Boolean)
        .join(', '),
      [facts.os, facts.runtime, facts.driver].filter(Boolean).join(', '),
      unique(runs.flatMap(({ command }) => (command ? formatCommand(command) : []))).join('; '),
    ]),
  );
}

function notRunTable(works: NotRunWork[], showMachine: boolean): string {
  const from = showMachine ? 0 : 1;
  return markdownTable(
    ['Machine', 'Workload', 'Rows>', 'Backends', 'Shapes'].slice(from),
    works.map(({ machine, workload, rows, backends, shapes }) =>
      [machine, workload, String(rows), backends, shapes].slice(from),
    ),
  );
}

function render(report: Report, limit: number): string {
  function section<T>(title: string, items: T[], table: (shown: T[]) => string, folded = false) {
    if (items.length === 0) return [];
    const rest = items.length - limit;
    const body = [table(items.slice(0, limit))];
    if (rest > 0) body.push(`${plural(rest, 'more row')} did not fit; the HTML and CSV have them.`);
    return folded
      ? [`<details><summary>${title}</summary>`, ...body, '</details>']
      : [`### ${title}`, ...body];
  }
  const several = report.machines.length > 1;
  const timings = (rows: ReportRow[]) => rowsTable(rows, several);
  const outcomes = (rows: ReportRow[]) => rowsTable(rows, several, outcome);
  const passed = report.rows.filter(({ status }) => status === 'ok');
  const unsupported = report.rows.filter(({ status }) => status === 'unsupported');
  const onHardware = (row: ReportRow) => row.deviceKind === 'hardware';
  const answers = answersOf(report);
  return [
    `## ${escapeMarkdown(headline(answers, report))}`,
    ...[...report.notices, ...comparisonNotices(answers)].map(
      (notice) => `> **Warning:** ${escapeMarkdown(notice)}`,
    ),
    ...(answers.length > 0 ? [answerRule] : []),
    ...answerTables(answers, report, limit),
    ...section('Wrong and missing rows', report.rows.filter(isProblem), outcomes),
    ...section('Where low-bit does not pay', lowBitLosses(report), timings),
    ...section('Timings on hardware', passed.filter(onHardware), timings, true),
    ...section(
      'Software adapters and emulators',
      passed.filter((r) => !onHardware(r)),
      timings,
      true,
    ),
    ...section('Unsupported rows', unsupported, outcomes, true),
    ...section(
      notRunSentence(report),
      notRunByWorkload(report),
      (works) => notRunTable(works, several),
      true,
    ),
    ...section('Machines', report.machines, machinesTable, true),
  ].join('\n\n');
}

/** A summary for a pull request. Long tables are cut until it fits in a comment. */
export function renderMarkdown(report: Report): string {
  for (let limit = 512; ; limit /= 2) {
    const text = render(report, limit);
    if (text.length <= maxCharacters || limit <= 16) return `${text}\n`;
  }
}
