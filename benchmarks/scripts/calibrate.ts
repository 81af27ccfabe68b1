// Measures how often the gate is right: 40 runs of the build against itself, and 20 against a copy
// with one kernel 10% slower, half of each under background load. Give it the machine alone.
// It saves after every run, and goes on from there: delete the file to start afresh.
import { readText, writeFileAtomic } from '@lowbit/io/files';
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import {
  type Calibration,
  type CalibrationRun,
  calibrationTable,
} from '../../reports/scripts/calibration-record.ts';
import { fails, type GateResult } from '../src/gate/verdicts.ts';
import { packageRoot } from '../src/locations.ts';
import { describeMachine } from '../src/machine.ts';
import { startBusyNeighbour } from './busy-neighbour.ts';
import { copyWithSlowKernel, slowedWorkload } from './slowed-build.ts';

const { values } = parseArgs({
  options: {
    runs: { type: 'string', default: '60' },
    out: { type: 'string', default: 'reports/recorded/calibration.json' },
  },
});

const workloads = [
  'gemm/f32',
  'gemm/int8',
  'fqt/psq',
  'attention/f32',
  'attention/sage-vb',
  'optimizer/adamw-f32',
  'optimizer/flash-adamw',
  'quantize/symmetric-row',
];
const sizes = { m: 256, n: 256, k: 256, heads: 2, seq: 256, rows: 512, cols: 512 };
const gateArguments = [
  ...workloads,
  ...Object.entries(sizes).map(([key, size]) => `--set=${key}=${size}`),
  '--backend=wasm',
  '--budget=30',
];

function gateOnce(
  head: string,
  { slowed, neighbour }: Pick<CalibrationRun, 'slowed' | 'neighbour'>,
): CalibrationRun {
  const busy = neighbour ? startBusyNeighbour() : undefined;
  const start = performance.now();
  const cli = join(packageRoot, 'dist', 'lib', 'cli.js');
  const gate = spawnSync(
    process.execPath,
    [cli, 'gate', packageRoot, head, ...gateArguments, '--json'],
    { encoding: 'utf8' },
  );
  const seconds = Math.round((performance.now() - start) / 100) / 10;
  busy?.kill();
  if (gate.stdout === '') throw new Error(`the gate did not run: ${gate.stderr}`);
  const { outcome, rows } = JSON.parse(gate.stdout) as GateResult;
  if (rows.length !== workloads.length) throw new Error(`the gate compared ${rows.length} rows`);
  const named = rows.filter(fails).map(({ workload }) => workload);
  const ratio = rows.find(({ workload }) => workload === slowedWorkload)?.ratio;
  return { slowed, neighbour, outcome, named, ratio, seconds };
}

const { cpu, cores, runtime } = describeMachine();
const setup = {
  machine: `${cpu}, ${cores} cores, ${runtime}`,
  arguments: gateArguments,
  slowedWorkload,
};
const record: Calibration = existsSync(values.out)
  ? (JSON.parse(await readText(values.out)) as Calibration)
  : { setup, runs: [] };
if (!isDeepStrictEqual(record.setup, setup))
  throw new Error(`${values.out} holds another calibration: delete it first`);

const slowedBuild = mkdtempSync(join(tmpdir(), 'lowbit-calibration-'));
try {
  copyWithSlowKernel(slowedBuild, 10);
  for (let index = record.runs.length; index < Number(values.runs); index++) {
    // Every six runs hold the whole mix, so a calibration that is cut short is still balanced.
    const kind = { slowed: index % 3 === 2, neighbour: index % 2 === 1 };
    const run = gateOnce(kind.slowed ? slowedBuild : packageRoot, kind);
    record.runs.push(run);
    await writeFileAtomic(values.out, `${JSON.stringify(record, null, 2)}\n`);
    console.error(`${index + 1}/${values.runs} ${JSON.stringify(run)}`);
  }
} finally {
  rmSync(slowedBuild, { recursive: true, force: true });
}
console.log(calibrationTable(record));
