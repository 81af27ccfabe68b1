// The top of the page. It is plain HTML, so it also reads in a preview that runs no scripts.
import {
  describeLead,
  type FamilyAnswer,
  type Loss,
  lowBitLosses,
  stateSaving,
} from '../answer.ts';
import { groupBy } from '../collections.ts';
import { methodOf } from '../identity.ts';
import { notRunByWorkload, notRunSentence, type NotRunWork } from '../not-run.ts';
import { peerName } from '../peer-name.ts';
import {
  isHardwareTiming,
  isProblem,
  type Report,
  type ReportRow,
  type TimedRow,
} from '../report.ts';
import { formatBackend, formatDuration, formatError, formatRatio, plural } from '../wording.ts';
import { namingColumns, rowColumns, toneOf } from './columns.ts';
import { type Column, type Content, cutNote, markup, table } from './markup.ts';

const maxBars = 5;
const maxListed = 12;

function figures(row: TimedRow): Content {
  const figure = (value: string, caption: string, tone = '') =>
    value !== '' && markup`<div><dt>${caption}</dt><dd class="${tone}">${value}</dd></div>`;
  const { overF32, overPeer } = row;
  const saving = stateSaving(row) ?? 1;
  return [
    figure(formatDuration(row.medianNs), plural(row.threads, 'thread')),
    overF32 && figure(formatRatio(overF32.ratio), 'over f32', toneOf(overF32)),
    overPeer &&
      figure(formatRatio(overPeer.ratio), `over ${peerName(overPeer, row)}`, toneOf(overPeer)),
    figure(formatError(row.error?.relativeL1), 'error'),
    saving > 1.05 && figure(formatRatio(saving), 'less state'),
  ];
}

function bar(name: Content, value: string, share: number): Content {
  const width = Math.min(100, 100 * share).toFixed(1);
  return markup`<li><div>${name}</div><div>${value}</div><i style="width:${width}%"></i></li>`;
}

/** The bars rank the backends or, where there is only one, its methods. */
function card(answer: FamilyAnswer, report: Report): Content {
  const { family, standings, highlight, methods } = answer;
  const machineOf = (machine: string) =>
    report.machines.length > 1 && markup` <span>on ${machine}</span>`;
  const contested = standings.length > 1;
  const bars = contested
    ? standings
        .slice(0, maxBars)
        .map(({ backend, machine, timeRatio }) =>
          bar(
            [backend, machineOf(machine)],
            `${Math.round(100 / timeRatio) || '<1'}%`,
            1 / timeRatio,
          ),
        )
    : methods
        .slice(0, maxBars)
        .map((row) =>
          bar(
            [methodOf(row), ' ', row.options],
            formatDuration(row.medianNs),
            methods[0].medianNs / row.medianNs,
          ),
        );
  return markup`<article class="card answer">
    <p class="eyebrow">${family}</p>
    <h3>${formatBackend(highlight)}${machineOf(highlight.machine)}</h3>
    ${contested && markup`<p class="note">${describeLead(answer, report)}</p>`}
    <ol aria-label="Speed; a longer bar is faster">${bars}</ol>
    ${
      highlight.overF32 &&
      markup`<footer>
      <p>Fastest low-bit: <b>${methodOf(highlight)}</b> ${highlight.options}<small>${highlight.shape}</small></p>
      <dl>${figures(highlight)}</dl></footer>`
    }
    </article>`;
}

/** Families in which low-bit meets f32 get a row of their own, above the rest. */
export function answerCards(answers: FamilyAnswer[], report: Report): Content {
  const rows = [...groupBy(answers, ({ highlight }) => !highlight.overF32).values()].map(
    (some) => markup`<div class="answers">${some.map((answer) => card(answer, report))}</div>`,
  );
  return markup`<section id="answer">${rows}</section>`;
}

export function warnings({ notices, rows }: Report): Content {
  const problems = rows.filter(isProblem).length;
  const items: Content[] = [...notices];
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
      const saving = stateSaving(loss) ?? 1;
      return saving > 1.05 ? `${formatRatio(saving)} less state` : '–';
    },
  },
];

export function losses(report: Report): Content {
  if (!report.rows.some((row) => isHardwareTiming(row) && row.overF32)) return false;
  const rows = lowBitLosses(report);
  const [workload, ...place] = namingColumns(report.machines.length > 1);
  const columns = [workload, rowColumns.overF32, ...place, ...lossColumns];
  const body =
    rows.length === 0
      ? markup`<p class="note">Nowhere in these results: no method was slower than f32 on its backend.</p>`
      : markup`<p class="note">Methods that are slower than f32 on the same backend, each at its worst.</p>
          ${table(columns, rows.slice(0, maxListed))}
          ${cutNote(maxListed, rows.length, 'methods', 'Sort the rows below by “Over f32” for the rest.')}`;
  return markup`<section id="losses"><h2>Where low-bit does not pay</h2>${body}</section>`;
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
