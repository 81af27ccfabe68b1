// What a second thread gains, beside what a second process gains: the most that this machine gives.
// After a build: npx tsx benchmarks/scripts/thread-scaling.ts [BACKEND] [PATTERN...]
import { median } from 'simple-statistics';
import { type Case, caseLabel, planCases } from '../src/plan.ts';
import { Side } from '../src/side.ts';
import { sum } from '../src/tensors.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

const [backend = 'wasm', ...given] = process.argv.slice(2);
const patterns = given.length > 0 ? given : ['gemm', 'attention/f32', 'attention/sage-vb'];
const rounds = 7;
const [first, second, threaded] = [1, 1, 2].map((threads) => new Side({ backend, threads }));

/** Runs a second, over all the sides working at once. */
async function rateOf(item: Case, ...sides: Side[]): Promise<number> {
  const outcomes = await Promise.all(sides.map((side) => side.sample(item, 16)));
  await Promise.all(sides.map((side) => side.settle()));
  return sum(
    outcomes.map((outcome) => {
      if (outcome.status !== 'ok') throw new Error(`${item.workload}: ${outcome.reason}`);
      return 1e9 / median(outcome.samplesNs);
    }),
  );
}

try {
  for (const item of planCases(builtinWorkloads, { patterns })) {
    await rateOf(item, first, second, threaded);
    const [byThreads, byProcesses]: number[][] = [[], []];
    for (let round = 0; round < rounds; round++) {
      const alone = await rateOf(item, first);
      byThreads.push((await rateOf(item, threaded)) / alone);
      byProcesses.push((await rateOf(item, first, second)) / alone);
    }
    const [threads, processes] = [byThreads, byProcesses].map((gains) => median(gains).toFixed(2));
    console.log(
      `${caseLabel(item, builtinWorkloads)} on ${backend}: 2 threads ${threads}×, 2 processes ${processes}×`,
    );
  }
} finally {
  await Promise.all([first, second, threaded].map((side) => side.stop()));
}
