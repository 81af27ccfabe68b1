// The script inside the HTML page: it adds the charts and the table to what is already there.
import { markup } from '../html/markup.ts';
import { type PageData, pageDataId } from '../html/page-data.ts';
import { isHardwareTiming } from '../report.ts';
import { append, byId } from './dom.ts';
import { addExplorer } from './explorer.ts';
import { addRooflines } from './rooflines.ts';
import { addRowTable } from './table.ts';

const data = JSON.parse(byId(pageDataId).textContent) as PageData;
const severalMachines = data.machines.length > 1;

const section = byId('rows');
const hardware = data.rows.filter(({ deviceKind }) => deviceKind === 'hardware');
const others = data.rows.filter(({ deviceKind }) => deviceKind !== 'hardware');
if (hardware.length > 0) {
  append(section, markup`<h2>All rows</h2>`);
  addRowTable(section, hardware, severalMachines);
}
if (others.length > 0) {
  append(section, markup`<h2>Software adapters and emulators</h2>`);
  append(
    section,
    markup`<p class="note">These ran a GPU’s code on the CPU. They show that it is correct, and say nothing of a GPU’s speed.</p>`,
  );
  addRowTable(section, others, severalMachines);
}

const timed = data.rows.filter(isHardwareTiming);
if (data.families.length > 0) {
  const redraws = [
    addExplorer(byId('charts'), timed, data.families),
    addRooflines(byId('rooflines'), timed, data),
  ];
  for (const redraw of redraws)
    matchMedia('(prefers-color-scheme: dark)').addEventListener('change', redraw);
}

// In an iframe's srcdoc, a link to a fragment would load the parent's address.
for (const link of document.querySelectorAll<HTMLAnchorElement>('a[href^="#"]')) {
  link.addEventListener('click', (event) => {
    event.preventDefault();
    byId(link.hash.slice(1)).scrollIntoView();
  });
}
