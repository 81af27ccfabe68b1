import { groupBy, unique } from '../collections.ts';
import type { ListedRow, Report } from '../report.ts';
import { formatBackend } from '../wording.ts';
import { type Content, cutNote, markup, scrolling } from './markup.ts';

const maxWorkloads = 200;
const maxBackends = 60;

/** From worst to best: a cell shows the worst outcome among the shapes that were run. */
const outcomes = {
  wrong: ['✕', 'wrong answer'],
  error: ['!', 'failed'],
  missing: ['?', 'missing'],
  partial: ['◐', 'some shapes'],
  unsupported: ['–', 'unsupported'],
  ok: ['✓', 'checked'],
  'not run': ['·', 'not run'],
} as const;
type Outcome = keyof typeof outcomes;

function mark(outcome: Outcome, detail?: string): Content {
  const [symbol, meaning] = outcomes[outcome];
  return markup`<span class="mark ${outcome.replace(' ', '-')}" role="img" title="${detail ?? meaning}">${symbol}</span>`;
}

function cell(rows: ListedRow[] = []): Content {
  const seen = new Set<Outcome>(rows.map(({ status }) => status));
  if (seen.has('ok') && seen.has('unsupported')) seen.add('partial');
  const worst = (Object.keys(outcomes) as Outcome[]).find((outcome) => seen.has(outcome));
  return markup`<td>${worst && mark(worst, rows.find((row) => row.reason)?.reason)}</td>`;
}

export function supportMatrix({ machines, notRun, ...report }: Report): Content {
  const rows = [...report.rows, ...notRun];
  const workloads = unique(rows.map(({ workload }) => workload));
  const backends = [...groupBy(rows, (row) => `${row.machine}\0${formatBackend(row)}`).values()];
  const shown = backends.slice(0, maxBackends);
  const columns = shown.map((own) => groupBy(own, ({ workload }) => workload));
  const machineTitles = [...groupBy(shown, ([row]) => row.machine)].map(
    ([label, own]) => markup`<th colspan="${own.length}">${label}</th>`,
  );
  const titles = shown.map((own) => {
    const kind = own.find(({ deviceKind }) => deviceKind !== 'hardware')?.deviceKind;
    return markup`<th>${formatBackend(own[0])}${kind && markup`<small>${kind}</small>`}</th>`;
  });
  const body = workloads
    .slice(0, maxWorkloads)
    .map((name) => markup`<tr><th>${name}</th>${columns.map((own) => cell(own.get(name)))}</tr>`);
  const legend = Object.entries(outcomes)
    .filter(([outcome]) => outcome !== 'not run' || notRun.length > 0)
    .reverse()
    .map(([outcome, [, meaning]]) => markup`<span>${mark(outcome as Outcome)} ${meaning}</span>`);
  return markup`<section id="support"><h2>Support</h2>
    <p class="note legend">${legend}<span>An empty cell was not asked for.</span></p>
    ${scrolling(markup`<table class="matrix"><thead>
      ${machines.length > 1 && markup`<tr><td></td>${machineTitles}</tr>`}
      <tr><th>Workload</th>${titles}</tr></thead><tbody>${body}</tbody></table>`)}
    ${cutNote(maxWorkloads, workloads.length, 'workloads')}
    ${cutNote(maxBackends, backends.length, 'backends')}</section>`;
}
