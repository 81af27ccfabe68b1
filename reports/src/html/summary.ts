// What follows the answers: warnings, losses, and the rows that have no timing.
import { type Answer, byteSaving, comparisonNotices, type Loss, lowBitLosses } from '../answer.ts';
import { notRunByWorkload, notRunSentence, type NotRunWork } from '../not-run.ts';
import {
  type Answerable,
  isHardwareTiming,
  isProblem,
  type Report,
  type ReportRow,
} from '../report.ts';
import { formatRatio, plural } from '../wording.ts';
import { namingColumns, rowColumns } from './columns.ts';
import { type Column, type Content, cutNote, markup, table } from './markup.ts';

const maxListed = 12;

export function warnings({ notices, rows }: Report, answers: Answer[]): Content {
  const problems = rows.filter(isProblem).length;
  const items: Content[] = [...notices, ...comparisonNotices(answers)];
  if (problems > 0) {
    items.unshift(
      markup`<a href="#problems">${plural(problems, 'row')} wrong, failed or missing</a>`,
    );
  }
  return (
    items.length > 0 && markup`<ul class="warnings">${items.map((i) => markup`<li>${i}</li>`)}</ul>`
  );
}

const lossColumns: Column<Loss>[] = [
  {
    title: 'Slower in',
    kind: 'number',
    cell: (loss) => `${loss.slower} of ${plural(loss.compared, 'row')}`,
  },
  {
    title: 'What it still buys',
    cell(loss) {
      const saving = byteSaving(loss);
      return saving ? `${formatRatio(saving)} fewer bytes` : '–';
    },
  },
];

export function losses(report: Answerable): Content {
  if (!report.rows.some((row) => isHardwareTiming(row) && row.overF32)) return false;
  const rows = lowBitLosses(report);
  const [workload, ...place] = namingColumns(report.machines.length > 1);
  const columns = [
    workload,
    rowColumns.overF32,
    rowColumns.error,
    rowColumns.realisticError,
    ...place,
    ...lossColumns,
  ];
  const body =
    rows.length === 0
      ? markup`<p class="note">Nowhere in these results: no method was slower than f32 on its backend.</p>`
      : markup`<p class="note">Methods that are slower than f32 on the same backend, each at its worst.</p>
          ${table(columns, rows.slice(0, maxListed))}
          ${cutNote(maxListed, rows.length, 'methods', 'Sort the rows below by “Over f32” for the rest.')}`;
  return markup`<h2>Where low-bit does not pay</h2>${body}`;
}

export function problems(report: Report): Content {
  const isMissing = (row: ReportRow) => Number(row.status === 'missing');
  const rows = report.rows.filter(isProblem).sort((a, b) => isMissing(a) - isMissing(b));
  if (rows.length === 0) return false;
  const columns = [...namingColumns(report.machines.length > 1), rowColumns.status];
  return markup`<section id="problems"><h2>Wrong and missing rows</h2>
    <p class="note">These have no timing, and count in no comparison.</p>
    ${table(columns, rows.slice(0, maxListed))}
    ${cutNote(maxListed, rows.length, 'rows', 'Filter the rows below by status for the rest.')}</section>`;
}

const notRunColumns: Column<NotRunWork>[] = [
  { title: 'Workload', cell: (work) => markup`<b>${work.workload}</b>` },
  { title: 'Rows', kind: 'number', cell: (work) => work.rows },
  { title: 'Backends', kind: 'prose', cell: (work) => work.backends },
  { title: 'Shapes', kind: 'prose', cell: (work) => work.shapes },
];

export function notRun(report: Report): Content {
  if (report.notRun.length === 0) return false;
  const machine: Column<NotRunWork> = { title: 'Machine', cell: (work) => work.machine };
  const columns = [...(report.machines.length > 1 ? [machine] : []), ...notRunColumns];
  return markup`<section id="not-run"><h2>Not run</h2>
    <details><summary class="note">${notRunSentence(report)}. The CSV format has each of them.</summary>
    ${table(columns, notRunByWorkload(report))}</details></section>`;
}
