import { backendLabel, describeLead, familyAnswers, headline, lowBitLosses } from '../answer.ts';
import { unique } from '../collections.ts';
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
  formatTokenRate,
  plural,
} from '../wording.ts';
import { escapeMarkdown, markdownTable } from './markdown-text.ts';

/** GitHub refuses a comment of more than 65,536 characters. */
const maxCharacters = 60_000;

export function formatSpeedup(speedup: Speedup | undefined): string {
  const interval = formatInterval(speedup);
  return formatRatio(speedup?.ratio) + (interval && ` (${interval})`);
}

const peerOf = (row: ReportRow) => (row.overPeer ? peerName(row.overPeer, row) : '');

type Column = [title: string, cell: (row: ReportRow) => string];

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
  ['Error>', (row) => formatError(row.error?.relativeL1)],
];
const outcome: Column[] = [
  ['Status', (row) => row.status],
  ['Reason', (row) => row.reason ?? ''],
];

/** The rows' timings, leaving out columns that are empty throughout. */
export function rowsTable(rows: ReportRow[], showMachine: boolean, last = measures): string {
  const machine: Column[] = showMachine ? [['Machine', (row) => row.machine]] : [];
  const columns = [...machine, ...identity, ...last].filter(([, cell]) => rows.some(cell));
  return markdownTable(
    columns.map(([title]) => title),
    rows.map((row) => columns.map(([, cell]) => cell(row))),
  );
}

export function answerTable(report: Report): string {
  return markdownTable(
    [
      'Family',
      'Best',
      'By how much',
      'Fastest method',
      'Time>',
      'Over f32>',
      'Over fastest peer>',
      'Peer',
    ],
    familyAnswers(report).map((answer) => {
      const { workload, options, shape, medianNs, overF32, overPeer } = answer.highlight;
      return [
        answer.family,
        backendLabel(answer.standings[0], report),
        describeLead(answer, report),
        [workload, options, shape].filter(Boolean).join(' '),
        formatDuration(medianNs),
        formatRatio(overF32?.ratio),
        formatRatio(overPeer?.ratio),
        peerOf(answer.highlight),
      ];
    }),
  );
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
  const answers = familyAnswers(report);
  return [
    `## ${escapeMarkdown(headline(answers, report))}`,
    ...report.notices.map((notice) => `> **Warning:** ${escapeMarkdown(notice)}`),
    ...(answers.length > 0 ? [answerTable(report)] : []),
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
