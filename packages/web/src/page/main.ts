import type { Target } from '@lowbit/benchmarks/target';
import { LowbitError, messageOf } from '@lowbit/core';
import { plural, type Results, type Row } from '@lowbit/reports';
import type { BrowserWorker } from '../browser-worker.ts';
import { chosenCases, exampleParameters, sizedByUser } from './cases.ts';
import { byId, element } from './dom.ts';
import { reloadsForIsolation } from './environment.ts';
import { chosenTargets, fillForm } from './form.ts';
import { shownRun, showRun } from './results.ts';
import { nextRunNumber, savedRuns, saveRun } from './saved-runs.ts';
import { checkSizes, runSuite, type Task } from './suite.ts';

const form = byId<HTMLFormElement>('form');
const maxListedFailures = 20;

function say(text: string, isProblem = false): void {
  Object.assign(byId('status'), { textContent: text, className: isProblem ? 'problem' : '' });
}

/** Says which run the report is of, where the latest attempt gave none. */
function sayWithoutRows(text: string, isProblem = false): void {
  const shown = shownRun();
  say(shown ? `${text} The report below is of run ${shown.number}.` : text, isProblem);
}

function sayProblem(error: unknown): void {
  const isTooLarge = error instanceof LowbitError && error.code === 'out-of-memory';
  const opening = isTooLarge ? 'Too large for this device' : 'Cannot go on';
  sayWithoutRows(`${opening}: ${messageOf(error)}.`, true);
}

function countsOf(rows: readonly Row[]): { text: string; isProblem: boolean } {
  const count = (...statuses: Row['status'][]) =>
    rows.filter(({ status }) => statuses.includes(status)).length;
  const [ran, failed, unsupported] = [count('ok'), count('wrong', 'error'), count('unsupported')];
  const parts = [
    plural(ran, 'row'),
    failed > 0 && `${failed} failed`,
    unsupported > 0 && `${unsupported} could not run`,
  ];
  const reason = ran === 0 ? ` (${rows[0].reason})` : '';
  return { text: parts.filter(Boolean).join(', ') + reason, isProblem: failed > 0 || ran === 0 };
}

async function measure(
  choices: FormData,
  targets: Target<BrowserWorker>[],
  task: Task,
): Promise<void> {
  const label = (choices.get('label') as string).trim();
  const cases = chosenCases(choices);
  await checkSizes(sizedByUser(choices, cases), targets, task);
  let number: number | undefined;
  const runOf = (results: Results) => ({ number: (number ??= nextRunNumber()), results });
  const results = await runSuite(cases, targets, label, task, (part) => saveRun(runOf(part)));
  if (results.results.length === 0) return sayWithoutRows('Stopped before any row was finished.');
  const finished = runOf(results);
  const warning = saveRun(finished) ? '' : ' This browser will not keep them, so save them now.';
  await showRun(finished);
  byId('results').scrollIntoView({ behavior: 'smooth' });
  const { text, isProblem } = countsOf(results.results);
  say(`${results.run?.stopped ? 'Stopped' : 'Done'}: ${text}.${warning}`, isProblem);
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
    sayProblem(error);
  } finally {
    await stopAll();
    setRunning(false);
    await (await awake)?.release();
  }
}

function suggestParameters(): void {
  const example = exampleParameters(new FormData(form));
  byId<HTMLInputElement>('set').placeholder = example ? `Optional, such as ${example}` : 'Optional';
}

if (!(await reloadsForIsolation())) {
  say('Looking for backends…');
  const available = await fillForm();
  form.onsubmit = (event) => {
    event.preventDefault();
    void run(event.submitter?.id === 'verify' ? 'verify' : 'measure', available);
  };
  form.onchange = suggestParameters;
  setRunning(false);
  suggestParameters();
  say('');
  const latest = savedRuns().at(-1);
  if (latest) await showRun(latest).catch(sayProblem);
}
