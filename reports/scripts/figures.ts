// Writes everything that is generated from the recorded results: the page, its picture, and the docs'
// tables. With --check, it fails if one is stale.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { answersOf, mainAnswers } from '../src/answer.ts';
import { groupBy, leastBy } from '../src/collections.ts';
import { compare } from '../src/compare.ts';
import { readSources } from '../src/files.ts';
import { answerTables, machinesTable } from '../src/formats/markdown.ts';
import { escapeMarkdown } from '../src/formats/markdown-text.ts';
import type { Source } from '../src/report.ts';
import { adviceTable } from './advice-table.ts';
import { type Calibration, calibrationTable } from './calibration-record.ts';
import { chromiumPath } from './chromium.ts';
import { decodingTable } from './decoding-table.ts';
import { type IntervalRecord, intervalsPath, intervalsTable } from './intervals-record.ts';
import { withFigures } from './markers.ts';
import { overheadsTable } from './overheads-table.ts';
import { rankingTables } from './ranking-tables.ts';
import {
  realisticAttentionTable,
  realisticRecipesTable,
  realisticStatisticsTable,
} from './realistic-tables.ts';
import { scalingTable } from './scaling-table.ts';
import { targets } from './targets.ts';
import { targetsTable } from './targets-table.ts';

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
const cli = fileURLToPath(new URL('../../dist/lib/cli.js', import.meta.url));
const recorded = 'reports/recorded';
const [pagePath, picturePath, calibrationPath] = [
  'report.html',
  'report.png',
  'calibration.json',
].map((name) => `${recorded}/${name}`);

const read = (path: string) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const sources = await readSources([recorded]);
const fullSuite = await readSources(['reports/full-suite']);
// A family is recorded again when its kernels change, so one machine's files differ in their commits.
// CUDA and WebGPU also spell one GPU and its driver differently.
const undated = sources.map(({ results, ...source }) => ({
  ...source,
  results: {
    ...results,
    machine: { ...results.machine, gpu: undefined, driver: undefined },
    run: results.run && { ...results.run, commit: undefined },
  },
}));
const report = compare(undated);
const byRuntime = [...groupBy(undated, ({ results }) => results.machine.runtime).values()];
const usual = new Set(leastBy(byRuntime, (files) => -files.length));
// A run on another runtime only repeats a machine, unless it has a GPU or a whole model.
const mostRecorded = undated.filter(
  (file) =>
    usual.has(file) ||
    file.results.machine.gpu !== undefined ||
    file.results.results.some(({ workload }) => workload.startsWith('model/')),
);

/** Machines that ran a whole model come first. */
function answersByMachine(): string {
  return [...groupBy(mostRecorded, ({ results }) => results.machine.label ?? '')]
    .map(([label, files]) => {
      const own = compare(files);
      return { label, own, answers: mainAnswers(answersOf(own)) };
    })
    .sort(
      (a, b) => Number(b.answers[0]?.family === 'model') - Number(a.answers[0]?.family === 'model'),
    )
    .flatMap(({ label, own, answers }) => [
      `On ${escapeMarkdown(label)}:`,
      ...answerTables(answers, own),
    ])
    .join('\n\n');
}

const tables: Record<string, () => string> = {
  answer: answersByMachine,
  targets: () => targetsTable(targets, report),
  machines: () => machinesTable(compare(sources).machines),
  advice: adviceTable,
  decoding: decodingTable,
  intervals: () => intervalsTable(JSON.parse(read(intervalsPath)) as IntervalRecord),
  overheads: overheadsTable,
  ranking: () => rankingTables(fullSuite),
  realisticStatistics: realisticStatisticsTable,
  realisticRecipes: realisticRecipesTable,
  realisticAttention: realisticAttentionTable,
  scaling: scalingTable,
  calibration: () =>
    existsSync(calibrationPath)
      ? calibrationTable(JSON.parse(read(calibrationPath)) as Calibration)
      : 'No calibration is recorded.',
};

async function photograph(page: string): Promise<void> {
  if (!chromiumPath)
    throw new Error('the picture needs Chromium: install it, or set LOWBIT_BROWSER');
  const { chromium } = await import('playwright-core');
  const browser = await chromium.launch({ executablePath: chromiumPath });
  try {
    const tab = await browser.newPage({
      viewport: { width: 1240, height: 900 },
      deviceScaleFactor: 1.5,
    });
    await tab.setContent(page);
    // The first row of answers, and the first of charts.
    await tab.addStyleTag({
      content: '#losses, .answers ~ *, .answer:nth-child(n + 5) { display: none }',
    });
    const charts = await tab.locator('.panel').first().boundingBox();
    const height = charts ? charts.y + charts.height + 12 : 900;
    await tab.screenshot({
      path: picturePath,
      fullPage: true,
      clip: { x: 0, y: 0, width: 1240, height },
    });
  } finally {
    await browser.close();
  }
}

/** What `lowbit report` makes of these results. */
function pageOf(files: readonly Source[]): string {
  const cwd = mkdtempSync(join(tmpdir(), 'lowbit-figures-'));
  try {
    for (const { name, results } of files) {
      mkdirSync(dirname(join(cwd, name)), { recursive: true });
      writeFileSync(join(cwd, name), JSON.stringify(results));
    }
    const command = [cli, 'report', ...files.map(({ name }) => name), '--out', '-'];
    return execFileSync(process.execPath, command, { cwd, encoding: 'utf8', maxBuffer: Infinity });
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

const page = pageOf(mostRecorded);
const outputs = new Map([[pagePath, page]]);
for (const path of ['README.md', 'docs/performance.md', 'docs/finetuning.md', 'docs/checks.md'])
  outputs.set(path, await withFigures(path, tables));

if (check) {
  // The page's script and style follow the code and its libraries; only its figures can go stale.
  const figuresOf = (text: string) =>
    text.replace(/<style>.*?<\/style>|<script type="module">.*/gs, '');
  const stale = [...outputs]
    .filter(([path, text]) => figuresOf(read(path)) !== figuresOf(text))
    .map(([path]) => path);
  if (!existsSync(picturePath)) stale.push(picturePath);
  if (stale.length > 0) {
    console.error(`Out of date: ${stale.join(', ')}. Run: npm run figures`);
    process.exitCode = 1;
  }
} else {
  await photograph(page);
  for (const [path, text] of outputs) writeFileSync(path, text);
}
