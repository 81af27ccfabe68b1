// The script inside the HTML page: it adds the charts and the table to what is already there.
import { answersOf, headline } from '../answer.ts';
import { unique } from '../collections.ts';
import { applyErrorBudget } from '../error-budget.ts';
import { answerSection } from '../html/answers.ts';
import { markup } from '../html/markup.ts';
import { type PageData, pageDataId } from '../html/page-data.ts';
import { losses } from '../html/summary.ts';
import { isHardwareTiming } from '../report.ts';
import { addBudgetControl } from './budget-control.ts';
import { append, byId, fill } from './dom.ts';
import { addExplorer } from './explorer.ts';
import { addRooflines } from './rooflines.ts';
import { addRowTable } from './table.ts';

const data = JSON.parse(byId(pageDataId).textContent) as PageData;
const severalMachines = data.machines.length > 1;

const tables: (() => void)[] = [];
const section = byId('rows');
const hardware = data.rows.filter(({ deviceKind }) => deviceKind === 'hardware');
const others = data.rows.filter(({ deviceKind }) => deviceKind !== 'hardware');
if (hardware.length > 0) {
  append(section, markup`<h2>All rows</h2>`);
  tables.push(addRowTable(section, hardware, severalMachines));
}
if (others.length > 0) {
  append(section, markup`<h2>Software adapters and emulators</h2>`);
  append(
    section,
    markup`<p class="note">These ran a GPU’s code on the CPU. They show that it is correct, and say nothing of a GPU’s speed.</p>`,
  );
  tables.push(addRowTable(section, others, severalMachines));
}

const answers = answersOf(data);
if (answers.length > 0) {
  const families = unique(answers.map(({ family }) => family));
  const drawCharts = addExplorer(byId('charts'), data, answers);
  const drawRooflines = addRooflines(
    byId('rooflines'),
    data.rows.filter(isHardwareTiming),
    data,
    families,
  );
  for (const redraw of [drawCharts, drawRooflines])
    matchMedia('(prefers-color-scheme: dark)').addEventListener('change', redraw);
  addBudgetControl(byId('budget'), data.maxError, (maxError) => {
    applyErrorBudget(data, maxError);
    const changed = answersOf(data);
    byId('headline').textContent = headline(changed, data);
    document.title = `lowbit report: ${headline(changed, data)}`;
    fill(byId('answer'), answerSection(changed, data));
    fill(byId('losses'), losses(data));
    for (const redraw of [drawCharts, drawRooflines, ...tables]) redraw();
  });
}

// In an iframe's srcdoc, a link to a fragment would load the parent's address.
for (const link of document.querySelectorAll<HTMLAnchorElement>('a[href^="#"]')) {
  link.addEventListener('click', (event) => {
    event.preventDefault();
    byId(link.hash.slice(1)).scrollIntoView();
  });
}
