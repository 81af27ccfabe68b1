import { answersOf, headline } from '../answer.ts';
import { unique } from '../collections.ts';
import { compare } from '../compare.ts';
import type { Report, Source } from '../report.ts';
import { plural } from '../wording.ts';
import { answerSection } from './answers.ts';
import { machineDetails } from './machines.ts';
import { markup } from './markup.ts';
import { supportMatrix } from './matrix.ts';
import { pageDataJson } from './page-data.ts';
import { standalonePage } from './standalone.ts';
import { losses, notRun, problems, warnings } from './summary.ts';

function subtitle({ machines, rows, notRun: left }: Report): string {
  const dates = machines
    .flatMap(({ runs }) => runs.flatMap(({ date }) => date?.slice(0, 10) ?? []))
    .sort();
  return [
    machines.length === 1 ? machines[0].label : plural(machines.length, 'machine'),
    `${plural(rows.filter(({ status }) => status === 'ok').length, 'row')} checked`,
    left.length > 0 && `${left.length.toLocaleString('en')} not run`,
    unique([dates[0], dates.at(-1)]).join(' to '),
  ]
    .filter(Boolean)
    .join(' · ');
}

export function renderPage(report: Report, script: string): string {
  const answers = answersOf(report);
  const title = headline(answers, report);
  const data = pageDataJson(report);
  const body = markup`<header>
<nav><b class="brand">lowbit</b><a href="#charts">Charts</a><a href="#support">Support</a><a href="#rows">Rows</a><a href="#machines">Machines</a></nav>
<h1 id="headline">${title}</h1><p>${subtitle(report)}</p></header>
<main>${warnings(report, answers)}
<div id="budget" class="controls"></div>
<section id="answer">${answerSection(answers, report)}</section>
<section id="losses">${losses(report)}</section>
${problems(report)}${notRun(report)}
<section id="charts"><noscript><p class="note">The charts and the table of rows need JavaScript.</p></noscript></section>
<section id="rooflines"></section>
${supportMatrix(report)}
<section id="rows"></section>
${machineDetails(report)}</main>
<footer class="note">Every output was checked before it was timed. Only identical work is compared, and a
speed-up is taken within one machine, device and thread count. Intervals are 95%, from the spread between
processes; a row from one process has none. An unfused peer has no single kernel for the work. Error is the relative L1 distance from exact arithmetic.
Realistic error is the same on inputs with the outliers of a real model’s tensors.</footer>`;
  return standalonePage(`lowbit report: ${title}`, body, data, script);
}

/** One self-contained page. `script` is the text of dist/assets/report-page.js. */
export function renderHtml(sources: readonly Source[], script: string, maxError?: number): string {
  return renderPage(compare(sources, maxError), script);
}
