// Products on shapes that nobody tuned for, beside the fastest peer that has the same arithmetic.
// After a build: npx tsx benchmarks/scripts/random-shapes.ts [--seed N] [--count N] [-- BENCH OPTIONS]
// The bench options default to native and its two peers, and must choose one backend and thread count.
import { checkInteger, uniformValues } from '@lowbit/core';
import type { Results, Row } from '@lowbit/reports';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { geometricMean } from 'simple-statistics';
import { packageRoot } from '../src/locations.ts';

const { values, positionals } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, count: { type: 'string', default: '30' } },
  allowPositionals: true,
});
const [seed, count] = [Number(values.seed), Number(values.count)];
checkInteger('--count', count, 1, 10_000);
const defaults = ['--backend', 'native', '--peer', 'torch,onnxruntime-node'];
const benchOptions = positionals.length > 0 ? positionals : defaults;

const workloads = ['gemm/f32', 'gemm/int8'];
const ranges = Object.entries({ m: [1, 512], n: [300, 4000], k: [300, 4000] });

/** Settings such as `m=7`, each uniform over its range. */
function drawShape(index: number): string[] {
  const draws = uniformValues(ranges.length, { seed, step: index });
  return ranges.map(
    ([key, [low, high]], i) => `${key}=${low + Math.floor(draws[i] * (high - low + 1))}`,
  );
}

function bench(shape: string[]): Row[] {
  const out = mkdtempSync(join(tmpdir(), 'lowbit-shapes-'));
  const sets = shape.flatMap((setting) => ['--set', setting]);
  const command = [join(packageRoot, 'dist/lib/cli.js'), 'bench', ...workloads, ...sets];
  try {
    execFileSync(process.execPath, [...command, ...benchOptions, '--out', out], { stdio: 'pipe' });
    return (JSON.parse(readFileSync(join(out, 'results.json'), 'utf8')) as Results).results;
  } finally {
    rmSync(out, { recursive: true });
  }
}

/** How many times faster our row is than the fastest peer's. */
function ratioOf(rows: Row[], workload: string): { ratio: number; peer: string } {
  const timed = rows
    .flatMap((row) =>
      row.workload === workload && row.medianNs ? [{ ...row, ns: row.medianNs }] : [],
    )
    .filter(({ status }) => status === 'ok')
    .sort((a, b) => a.ns - b.ns);
  const own = timed.find(({ backend }) => !backend.startsWith('peer:'));
  const rival = timed.find(
    (row) => row.backend.startsWith('peer:') && row.arithmetic === own?.arithmetic,
  );
  if (!own || !rival) throw new Error(`${workload} has no timed row of ${own ? 'a peer' : 'ours'}`);
  return { ratio: rival.ns / own.ns, peer: rival.backend };
}

const ratios = workloads.map((): number[] => []);
for (let index = 0; index < count; index++) {
  const shape = drawShape(index);
  const rows = bench(shape);
  const cells = workloads.map((workload, i) => {
    const { ratio, peer } = ratioOf(rows, workload);
    ratios[i].push(ratio);
    return `${workload} ${ratio.toFixed(2)}× ${peer}`.padEnd(40);
  });
  console.log(`${shape.join(' ').padEnd(22)}${cells.join('').trimEnd()}`);
}
for (const [i, workload] of workloads.entries()) {
  const [mean, least] = [geometricMean(ratios[i]), Math.min(...ratios[i])];
  console.log(`${workload}: geometric mean ${mean.toFixed(2)}×, least ${least.toFixed(2)}×`);
}
