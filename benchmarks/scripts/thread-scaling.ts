// What a second thread gains, beside what a second process gains: the most that this machine gives.
// After a build: npx tsx benchmarks/scripts/thread-scaling.ts [BACKEND] [PATTERN...]
import { median } from 'simple-statistics';
import { type Case, caseLabel, planCases } from '../src/plan.ts';
import { sum } from '../src/tensors.ts';
import { ProcessWorker } from '../src/workers/process.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

const [backend = 'wasm', ...given] = process.argv.slice(2);
const patterns =
  given.length > 0 ? given : ['gemm/f32', 'gemm/int8', 'attention/f32', 'attention/sage-vb'];
const rounds = 41;
const [first, second, threaded] = [1, 1, 2].map(
  (threads) => new ProcessWorker({ backend, threads }),
);

/** Runs a second, over all the workers working at once. */
async function rateOf(item: Case, ...workers: ProcessWorker[]): Promise<number> {
  const outcomes = await Promise.all(workers.map((worker) => worker.sample(item, 16)));
  await Promise.all(workers.map((worker) => worker.settle()));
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
    const [threads, processes] = [median(byThreads), median(byProcesses)];
    console.log(
      `${caseLabel(item, builtinWorkloads)} on ${backend}: 2 threads ${threads.toFixed(2)}×, 2 processes ${processes.toFixed(2)}×`,
    );
  }
} finally {
  await Promise.all([first, second, threaded].map((worker) => worker.stop()));
}
