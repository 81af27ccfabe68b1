// The report of one saved run, with links that save it.
import { plural, renderHtml } from '@lowbit/reports';
import { byId, element } from './dom.ts';
import { forgetRuns, type SavedRun, savedRuns } from './saved-runs.ts';

const picker = byId<HTMLSelectElement>('run');
let script: string | undefined;
let shown: SavedRun | undefined;

export const shownRun = () => shown;

function titleOf({ number, results: { run, results } }: SavedRun): string {
  const date = new Date(run?.date ?? NaN);
  const time = date.toLocaleString([], { dateStyle: 'short', timeStyle: 'short' });
  return `Run ${number}: ${plural(results.length, 'row')}${run?.stopped ? ', stopped' : ''} (${time})`;
}

/** Makes a link save `text`, or hides it. */
function offer(id: string, type: string, text?: string): void {
  const link = byId<HTMLAnchorElement>(id);
  URL.revokeObjectURL(link.href);
  link.hidden = text === undefined;
  if (text !== undefined) link.href = URL.createObjectURL(new Blob([text], { type }));
}

async function reportScript(): Promise<string> {
  const response = await fetch('assets/report-page.js');
  if (!response.ok) throw new Error(`assets/report-page.js answered with ${response.status}`);
  return response.text();
}

export async function showRun(run: SavedRun): Promise<void> {
  shown = run;
  const options = savedRuns().map((saved) => {
    const option = element('option', { selected: saved.number === run.number }, titleOf(saved));
    return { option, saved };
  });
  picker.replaceChildren(...options.map(({ option }) => option));
  picker.onchange = () => void showRun(options[picker.selectedIndex].saved);
  // Offered first, so that the measurements can be saved even if the report cannot be drawn.
  offer('save-results', 'application/json', `${JSON.stringify(run.results)}\n`);
  offer('save-report', 'text/html');
  byId('frame').replaceChildren();
  byId('results').hidden = false;
  script ??= await reportScript();
  if (shown !== run) return;
  const html = renderHtml([{ name: `Run ${run.number}`, results: run.results }], script);
  offer('save-report', 'text/html', html);
  // A new frame each time: loading another page into the old one would add a step for Back.
  byId('frame').replaceChildren(element('iframe', { id: 'report', title: 'Report', srcdoc: html }));
}

byId('forget').onclick = () => {
  if (!confirm('Delete the runs that this browser keeps?')) return;
  forgetRuns();
  shown = undefined;
  byId('results').hidden = true;
};
