import type { Target } from '@lowbit/benchmarks/target';
import { messageOf } from '@lowbit/core';
import { plural, renderHtml, type Results } from '@lowbit/reports';
import type { BrowserWorker } from '../browser-worker.ts';
import { byId, element } from './dom.ts';
import { reloadsForIsolation } from './environment.ts';
import { chosenCases, chosenTargets, fillForm } from './form.ts';
import { runSuite, type Task } from './suite.ts';

const form = byId<HTMLFormElement>('form');
const maxListedFailures = 20;

function say(text: string, isProblem = false): void {
  Object.assign(byId('status'), { textContent: text, className: isProblem ? 'problem' : '' });
}

/** Makes a link save `text`, and gives its address. */
function offer(id: string, text: string, type: string): string {
  const link = byId<HTMLAnchorElement>(id);
  URL.revokeObjectURL(link.href);
  return (link.href = URL.createObjectURL(new Blob([text], { type })));
}

async function showResults(results: Results): Promise<void> {
  // Offered first, so that the measurements can be saved even if the report cannot be drawn.
  offer('save-results', `${JSON.stringify(results)}\n`, 'application/json');
  byId('results').hidden = false;
  const response = await fetch('assets/report-page.js');
  if (!response.ok) throw new Error(`assets/report-page.js answered with ${response.status}`);
  const html = renderHtml([{ name: 'results.json', results }], await response.text());
  byId<HTMLIFrameElement>('report').src = offer('save-report', html, 'text/html');
  byId('results').scrollIntoView({ behavior: 'smooth' });
}

async function measure(
  choices: FormData,
  targets: Target<BrowserWorker>[],
  task: Task,
): Promise<void> {
  const label = (choices.get('label') as string).trim();
  const results = await runSuite(chosenCases(choices), targets, label, task);
  const rows = results.results;
  const failed = rows.filter(({ status }) => status === 'wrong' || status === 'error').length;
  if (rows.length > 0) await showResults(results);
  const ending = task.signal.aborted ? 'Stopped' : 'Done';
  say(`${ending}: ${plural(rows.length, 'row')}${failed ? `, ${failed} failed` : ''}.`, failed > 0);
}

async function verify(
  targets: Target<BrowserWorker>[],
  { signal, onProgress }: Task,
): Promise<void> {
  const summaries: string[] = [];
  const problems: string[] = [];
  for (const [index, { worker, device }] of targets.entries()) {
    const report = await worker.verify('', ({ done, total }) =>
      onProgress((index + done / total) / targets.length, `checking ${device.backend}`),
    );
    if (signal.aborted) return say('Stopped.');
    if (report.status !== 'ok') throw new Error(`${device.backend}: ${report.reason}`);
    summaries.push(`${device.backend} passed ${report.passed} of ${report.results.length} cases`);
    for (const { name, status, reason } of report.results) {
      if (status !== 'passed') problems.push(`${device.backend}, ${name}: ${reason}`);
    }
  }
  say(`Done: ${summaries.join('; ')}.`, problems.length > 0);
  const listed = problems.slice(0, maxListedFailures);
  byId('failures').append(...listed.map((problem) => element('li', {}, problem)));
}

function setRunning(running: boolean): void {
  byId<HTMLFieldSetElement>('choices').disabled = running;
  byId('running').hidden = !running;
}

async function run(
  action: 'measure' | 'verify',
  available: Target<BrowserWorker>[],
): Promise<void> {
  const choices = new FormData(form);
  const stopper = new AbortController();
  const stopAll = () => Promise.all(available.map(({ worker }) => worker.stop()));
  byId('stop').onclick = () => (stopper.abort(), stopAll());
  const task: Task = {
    signal: stopper.signal,
    onProgress(share, label) {
      byId<HTMLProgressElement>('progress').value = share;
      say(`${Math.floor(100 * share)}%: ${label}`);
    },
  };
  byId('failures').replaceChildren();
  task.onProgress(0, 'starting');
  setRunning(true);
  // A phone that dims its screen slows or freezes the page.
  const awake = navigator.wakeLock?.request().catch(() => undefined);
  try {
    const targets = chosenTargets(choices, available);
    await (action === 'verify' ? verify(targets, task) : measure(choices, targets, task));
  } catch (error) {
    say(`Cannot go on: ${messageOf(error)}.`, true);
  } finally {
    await stopAll();
    setRunning(false);
    await (await awake)?.release();
  }
}

if (!(await reloadsForIsolation())) {
  say('Looking for backends…');
  const available = await fillForm();
  form.onsubmit = (event) => {
    event.preventDefault();
    void run(event.submitter?.id === 'verify' ? 'verify' : 'measure', available);
  };
  setRunning(false);
  say('');
}
