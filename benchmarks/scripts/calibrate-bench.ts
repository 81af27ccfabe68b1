// Measures how wide and how true the intervals of `bench` are, paired and unpaired, from the same
// samples. Each row also runs in a second process that poses as a peer, so its true ratio there is 1.
// It saves after every run, and goes on from there: delete the file to start afresh.
import { readText, writeFileAtomic } from '@lowbit/io/files';
import type { Row } from '@lowbit/reports';
import { compare } from '@lowbit/reports/compare';
import { halfWidth } from '@lowbit/reports/statistics';
import { existsSync } from 'node:fs';
import { loadavg } from 'node:os';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { mean } from 'simple-statistics';
import {
  type IntervalRecord,
  type Intervals,
  intervalsPath,
  intervalsTable,
} from '../../reports/scripts/intervals-record.ts';
import { backendTargets } from '../src/backend-targets.ts';
import { builtinCatalog } from '../src/config.ts';
import { describeMachine } from '../src/machine.ts';
import { Budget } from '../src/measure/budget.ts';
import { measurementsOf, rowOf } from '../src/measure/measurement.ts';
import { leastProcesses, Rounds } from '../src/measure/rounds.ts';
import { type Case, groupCases, planCases } from '../src/plan.ts';
import { needsOf } from '../src/sizing/needs.ts';
import type { Needs } from '../src/sizing/survey.ts';
import { startBusyNeighbour } from './busy-neighbour.ts';

const { values } = parseArgs({
  options: {
    runs: { type: 'string', default: '5' },
    budget: { type: 'string', default: '60' },
    neighbours: { type: 'string', default: '1' },
    out: { type: 'string', default: intervalsPath },
  },
});

const backend = 'wasm';
const patterns = [
  ...['f32', 'int8', 'ptq', 'psq'].map((method) => `fqt/${method}`),
  ...['f32', '8bit', '4bit', '4bit-block', '4bit-factor'].map((form) => `optimizer/adamw-${form}`),
  'optimizer/flash-adamw',
];
const set = { m: [192], n: [192], k: [192], rows: [512], cols: [512] };

const { workloads } = builtinCatalog;
const cases = planCases(workloads, { patterns, set });
const groups = groupCases(workloads, cases);
const needs = new Map<Case, Needs>();
for (const item of cases) needs.set(item, await needsOf(item, workloads));

async function benchBesideTwin(): Promise<Row[]> {
  const start = () => backendTargets(builtinCatalog, { backends: [backend], threads: [1] });
  const targets = [...(await start()), ...(await start())];
  targets[1].device.backend = `peer:${backend}`;
  const byCase = new Map(cases.map((item) => [item, measurementsOf(item, targets)]));
  await new Rounds({ groups, needs, targets }, byCase, {
    workloads,
    processes: leastProcesses,
    narrows: true,
    budget: new Budget(Number(values.budget)),
    parallel: targets.length,
    peaks: false,
    save: () => Promise.resolve(),
    onProgress: () => undefined,
  }).run({ steps: groups, leading: 0 });
  const rows = [...byCase.values()].flat().map((measurement) => rowOf(measurement, workloads));
  const failed = rows.find(({ status }) => status !== 'ok');
  if (failed)
    throw new Error(`${failed.workload}: ${failed.reason ?? 'the --budget is too short'}`);
  return rows;
}

/** The rows that have all the rounds from `first` up to `end`, with only those. */
function someRounds(rows: readonly Row[], first: number, end: number): Row[] {
  return rows.flatMap(({ samplesNs = [], turnsNs = {}, ...row }) =>
    samplesNs.length < end
      ? []
      : {
          ...row,
          medianNs: undefined,
          samplesNs: samplesNs.slice(first, end),
          turnsNs: Object.fromEntries(Object.entries(turnsNs).slice(first, end)),
        },
  );
}

function intervalsOf(samples: readonly (readonly Row[])[], paired: boolean): Intervals {
  const rows = samples.flatMap((some) => {
    const results = some.map((row) => (paired ? row : { ...row, turnsNs: undefined }));
    return compare([{ name: '', results: { schema: 1, machine: {}, results } }]).rows;
  });
  const own = rows.filter((row) => row.backend === backend);
  const overF32 = own.flatMap((row) => row.overF32 ?? []);
  const overItself = own.flatMap((row) => row.overPeer ?? []);
  const widths = (speedups: typeof overF32) =>
    speedups.map((speedup) => Number(halfWidth(speedup).toPrecision(3)));
  return {
    overF32: widths(overF32),
    overItself: widths(overItself),
    covered: overItself.filter(({ low = NaN, high = NaN }) => low <= 1 && high >= 1).length,
  };
}

async function runOnce(): Promise<IntervalRecord['runs'][number]> {
  const busy = Array.from({ length: Number(values.neighbours) }, startBusyNeighbour);
  const loads: number[] = [];
  const watch = setInterval(() => loads.push(loadavg()[0]), 500);
  const start = performance.now();
  try {
    const rows = await benchBesideTwin();
    const counts = rows.map(({ samplesNs = [] }) => samplesNs.length);
    if (Math.min(...counts) < leastProcesses) throw new Error('the --budget is too short');
    const blocks = Array.from({ length: Math.max(...counts) / leastProcesses }, (_, block) =>
      someRounds(rows, block * leastProcesses, (block + 1) * leastProcesses),
    );
    const bothWays = (samples: Row[][]) => ({
      unpaired: intervalsOf(samples, false),
      paired: intervalsOf(samples, true),
    });
    return {
      seconds: Math.round((performance.now() - start) / 1000),
      load: Number(mean(loads).toFixed(1)),
      rounds: Math.round(mean(counts)),
      fiveRounds: bothWays(blocks),
      allRounds: bothWays([rows]),
    };
  } finally {
    clearInterval(watch);
    for (const neighbour of busy) neighbour.kill();
  }
}

const { cpu, cores, runtime } = describeMachine();
const setup = {
  machine: `${cpu}, ${cores} cores, ${runtime}`,
  backend,
  patterns,
  set,
  budgetSeconds: Number(values.budget),
  neighbours: Number(values.neighbours),
};
const record: IntervalRecord = existsSync(values.out)
  ? (JSON.parse(await readText(values.out)) as IntervalRecord)
  : { setup, runs: [] };
if (!isDeepStrictEqual(record.setup, setup))
  throw new Error(`${values.out} holds another calibration: delete it first`);

while (record.runs.length < Number(values.runs)) {
  record.runs.push(await runOnce());
  await writeFileAtomic(values.out, `${JSON.stringify(record)}\n`);
  console.error(`${record.runs.length}/${values.runs}`);
}
console.log(intervalsTable(record));
