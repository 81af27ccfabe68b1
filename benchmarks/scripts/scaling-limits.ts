// Records the memory that a huge tensor-train table trains in, and how a GCN epoch and the SSDi8
// scan grow over a tenfold step: npx tsx benchmarks/scripts/scaling-limits.ts [BACKEND] [DIVISOR]
// With a divisor, every size is that many times smaller and nothing is written.
import { checkInteger } from '@lowbit/core';
import { writeFileAtomic } from '@lowbit/io/files';
import { formatBytes, formatDuration } from '@lowbit/reports/wording';
import { openDevice } from '@lowbit/select';
import { median } from 'simple-statistics';
import { describeBuild, describeMachine } from '../src/machine.ts';
import { findWorkload, planCases } from '../src/plan.ts';
import { generateInputs, mapValues } from '../src/tensors.ts';
import { firstOutputs, wallTimeNs } from '../src/workers/routes.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

const [backend = 'native', divisorText = '1'] = process.argv.slice(2);
const divisor = Number(divisorText);
checkInteger('the divisor', divisor, 1, 1000);
const limitBytes = 1e9;

type Sizes = Record<string, number>;

/** A workload on a device of its own, so that the peak is its alone. `fixed` is never divided. */
async function measure(name: string, sizes: Sizes, fixed: Sizes, runs: number) {
  const divided = mapValues(sizes, (size) => Math.ceil(size / divisor));
  const set = mapValues({ ...fixed, ...divided }, (size) => [size]);
  const [{ params }] = planCases(builtinWorkloads, { patterns: [name], set });
  const workload = findWorkload(builtinWorkloads, name);
  const device = await openDevice(backend);
  try {
    const inputs = generateInputs(workload, params);
    const prepared = await workload.prepare(device, { params, inputs, generated: true, seed: 0 });
    const samplesNs = [];
    // The first run makes the buffers, and is not counted.
    for (let run = 0; run <= runs; run++) {
      const elapsedNs = await wallTimeNs(() => {
        device.scope(() => void prepared.run());
        return device.finish();
      });
      if (run > 0) samplesNs.push(Math.round(elapsedNs));
    }
    const { peakBytes, workspaceBytes } = device.memory();
    const outputs = Object.values(await firstOutputs(device, prepared));
    if (!outputs.every((values) => values.every(Number.isFinite)))
      throw new Error(`${name} gave NaN or infinity`);
    const [medianNs, deviceBytes] = [median(samplesNs), peakBytes + workspaceBytes];
    const shape = Object.entries(divided).map(([key, size]) => `${key}=${size}`);
    console.log(
      `${name} ${shape.join(' ')}: ${formatDuration(medianNs)}, ${formatBytes(deviceBytes)} on the device`,
    );
    const { variant, threads } = device.info;
    return { workload: name, params, variant, threads, samplesNs, medianNs, deviceBytes };
  } finally {
    await device.close();
  }
}

async function growthOf(name: string, sizes: Sizes, fixed: Sizes, runs: number) {
  const tenfold = mapValues(sizes, (size) => 10 * size);
  const small = await measure(name, sizes, fixed, runs);
  const large = await measure(name, tenfold, fixed, runs);
  const timeRatio = large.medianNs / small.medianNs;
  const memoryRatio = large.deviceBytes / small.deviceBytes;
  console.log(
    `  10× the size: ${timeRatio.toFixed(1)}× the time, ${memoryRatio.toFixed(1)}× the memory`,
  );
  return { small, large, timeRatio, memoryRatio };
}

// This comes first, since the process's peak can only rise.
const table = await measure('graph/tt-embedding', { nodes: 100_000_000 }, {}, 5);
const processBytes = 1024 * process.resourceUsage().maxRSS;
const met = Math.max(processBytes, table.deviceBytes) < limitBytes;
console.log(`  ${formatBytes(processBytes)} in the whole process: ${met ? 'under' : 'over'} 1 GB`);

const record = {
  machine: describeMachine(),
  ...describeBuild(),
  backend,
  tensorTrain: { ...table, processBytes, limitBytes },
  graphEpoch: await growthOf('graph/tango', { nodes: 50_000, edges: 1_000_000 }, {}, 3),
  scan: await growthOf('sequence/ssdi8', { tokens: 2000 }, { heads: 8 }, 9),
};
if (divisor === 1)
  await writeFileAtomic('reports/recorded/scaling.json', `${JSON.stringify(record, null, 2)}\n`);
if (!met) process.exitCode = 1;
