// Records `lowbit train` at its defaults on Cora and Citeseer, on one thread:
// npx tsx benchmarks/scripts/graph-accuracy.ts FOLDER_WITH_BOTH [BACKEND]
import { writeFileAtomic } from '@lowbit/io/files';
import { type RunResult, runTraining } from '@lowbit/tasks/train/run';
import { openDevice } from '@lowbit/select';
import { join } from 'node:path';

const [folder, backend = 'native'] = process.argv.slice(2);
if (!folder) throw new Error('name the folder that holds cora and citeseer');

/** A TopGQ run also gives the accuracy of its float model. */
const methods = [
  ['tango', 8],
  ['topgq', 8],
  ['topgq', 4],
] as const;
const runs = [];
for (const [dataset, seeds] of [
  ['cora', [0, 1, 2]],
  ['citeseer', [0]],
] as const) {
  for (const [method, bits] of methods) {
    for (const seed of seeds) {
      const device = await openDevice(backend, { threads: 1 });
      const request = {
        task: 'gcn',
        method,
        seed,
        set: { bits },
        data: join(folder, dataset),
      };
      const result = (await runTraining(device, request).finally(() =>
        device.close(),
      )) as RunResult;
      const { task, settings, steps, variant, testAccuracy, floatTestAccuracy } = result;
      runs.push({
        dataset,
        task,
        method,
        bits,
        seed,
        settings,
        steps,
        backend,
        variant,
        testAccuracy,
        floatTestAccuracy,
      });
    }
  }
}
await writeFileAtomic(
  'reports/recorded/accuracy/graph.json',
  `${JSON.stringify({ runs }, null, 2)}\n`,
);
