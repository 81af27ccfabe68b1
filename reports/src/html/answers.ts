// The top of the page. It is plain HTML, so it also reads in a preview that runs no scripts.
import {
  type Answer,
  byteSaving,
  choiceName,
  describeLead,
  describeMerit,
  hasRival,
  isModel,
  isRankedByBytes,
  modelStandings,
  spansMachines,
} from '../answer.ts';
import { groupBy, unique } from '../collections.ts';
import {
  defaultBudgetOf,
  describeErrors,
  type ErrorField,
  errorLimitOf,
  formatLimit,
  isPast,
} from '../error-budget.ts';
import { peerName } from '../peer-name.ts';
import type { Answerable, ReportRow, TimedRow } from '../report.ts';
import {
  formatBackend,
  formatBytes,
  formatDuration,
  formatError,
  formatRatio,
  formatTokenEnergy,
  plural,
} from '../wording.ts';
import { rowColumns, toneOf, withDetail } from './columns.ts';
import { type Column, type Content, cutNote, markup, table } from './markup.ts';

const maxBars = 5;
const maxModelRows = 40;

function figures(row: TimedRow): Content {
  const figure = (value: string, caption: string, tone = '') =>
    value !== '' && markup`<div><dt>${caption}</dt><dd class="${tone}">${value}</dd></div>`;
  const { overF32, overPeer } = row;
  const errorFigure = (field: ErrorField, caption: string) => {
    const error = formatError(row[field]?.relativeL1);
    return isPast(row, field)
      ? figure(error, `${caption}, past budget`, 'past')
      : figure(error, caption);
  };
  return [
    errorFigure('error', 'error'),
    errorFigure('realisticError', 'realistic error'),
    isRankedByBytes(row) && figure(formatBytes(row.heldBytes), 'weights and state'),
    figure(formatDuration(row.medianNs), plural(row.threads, 'thread')),
    overF32 && figure(formatRatio(overF32.ratio), 'over f32', toneOf(overF32, row)),
    overPeer &&
      figure(formatRatio(overPeer.ratio), `over ${peerName(overPeer, row)}`, toneOf(overPeer, row)),
    figure(formatRatio(byteSaving(row)), 'fewer bytes'),
  ];
}

function bar(row: TimedRow, name: Content, value: string, share: number): Content {
  const width = Math.min(100, 100 * share).toFixed(1);
  return markup`<li class="${row.pastBudget && 'past'}"><div>${name} <span>${describeErrors(row)}</span></div><div>${value}</div><i style="width:${width}%"></i></li>`;
}

/** The bars rank optimizers by bytes. For other work they rank the backends, or the methods of the only one. */
function bars({ best, standings, methods }: Answer, placeOf: (row: TimedRow) => Content): Content {
  const shown = (standings.length > 1 && !isRankedByBytes(best) ? standings : methods).slice(
    0,
    maxBars,
  );
  const nameOf = (row: TimedRow) =>
    standings.length > 1 && !isRankedByBytes(best)
      ? [placeOf(row), ': ', choiceName(row)]
      : choiceName(row);
  const most = Math.max(...shown.map(({ heldBytes = 0 }) => heldBytes));
  if (isRankedByBytes(best) && most > 0) {
    const items = shown.map((row) =>
      bar(row, nameOf(row), formatBytes(row.heldBytes), (row.heldBytes ?? 0) / most),
    );
    return markup`<ol aria-label="Weights and state; a shorter bar is smaller">${items}</ol>`;
  }
  const least = Math.min(...shown.map(({ medianNs }) => medianNs));
  const items = shown.map((row) =>
    bar(row, nameOf(row), formatDuration(row.medianNs), least / row.medianNs),
  );
  return markup`<ol aria-label="Speed; a longer bar is faster">${items}</ol>`;
}

function card(answer: Answer, report: Answerable): Content {
  const { kind, best } = answer;
  const placeOf = (row: TimedRow) => [
    formatBackend(row),
    report.machines.length > 1 && markup` <span>on ${row.machine}</span>`,
  ];
  return markup`<article class="card answer">
    <p class="eyebrow">${kind}</p><small>${best.shape}</small>
    <p class="note">${describeMerit(answer)}:</p>
    <h3>${choiceName(best)} <span>using</span> ${placeOf(best)}</h3>
    <p class="note">${describeLead(answer, report)}</p>
    ${bars(answer, spansMachines(answer.standings) ? placeOf : formatBackend)}
    <footer><dl>${figures(best)}</dl></footer>
    </article>`;
}

function modelTable(report: Answerable): Content {
  const rows = modelStandings(report);
  if (rows.length === 0) return false;
  const { tokenRate, peak, error, overF32, overPeer } = rowColumns;
  const machineOf = (row: ReportRow) => (report.machines.length > 1 ? row.machine : undefined);
  const columns: Column<ReportRow>[] = [
    {
      title: 'Backend',
      cell: (row) => withDetail(markup`<b>${formatBackend(row)}</b>`, machineOf(row)),
    },
    tokenRate,
    peak,
    { title: 'Energy per token', kind: 'number', cell: formatTokenEnergy },
    error,
    overF32,
    overPeer,
    { title: 'Choice', cell: choiceName },
  ];
  const works = groupBy(rows.slice(0, maxModelRows), (row) => `${row.kind}: ${row.shape}`);
  const limit = formatLimit(errorLimitOf(rows[0], report.maxError));
  return markup`<div id="models"><p class="note">Whole models: each backend’s fastest choice within ${limit} error.</p>
    ${[...works].map(([work, same]) => markup`<h3>${work}</h3>${table(columns, same)}`)}
    ${cutNote(maxModelRows, rows.length, 'rows', 'The table of all rows has the rest.')}</div>`;
}

function budgetReasons(answers: Answer[]): Content {
  const items = unique(answers.map(({ family }) => family)).map((family) => {
    const { limit, realisticLimit, reason } = defaultBudgetOf(family);
    const otherwise = realisticLimit && ` A row with no realistic error has ${formatLimit(limit)}.`;
    return markup`<li><b>${family}, ${formatLimit(realisticLimit ?? limit)}</b>: ${reason}.${otherwise}</li>`;
  });
  return markup`<details class="note"><summary>The default error budgets, and why</summary><ul>${items}</ul></details>`;
}

/** Whole models, then the work that has a rival, then the rest. */
export function answerSection(answers: Answer[], report: Answerable): Content {
  const kernels = answers.filter(({ best }) => !isModel(best));
  const cards = [...groupBy(kernels, hasRival).values()].map(
    (some) => markup`<div class="answers">${some.map((answer) => card(answer, report))}</div>`,
  );
  return answers.length > 0 && [modelTable(report), cards, budgetReasons(answers)];
}
