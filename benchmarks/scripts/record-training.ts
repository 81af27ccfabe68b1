// Runs trainings for the accuracy scripts, and keeps their results in reports/recorded/accuracy.
import { writeFileAtomic } from '@lowbit/io/files';
import type { TrainRequest } from '@lowbit/tasks/train/plan';
import { type RunResult, runTraining } from '@lowbit/tasks/train/run';
import { openDevice } from '@lowbit/select';
import { existsSync, readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';

export type Run = Required<Pick<TrainRequest, 'task' | 'method' | 'optimizer' | 'seed'>> &
  Pick<TrainRequest, 'set' | 'steps'>;

export type RecordedRun = Omit<RunResult, 'history' | 'memory' | 'stepMedianNs' | 'resumedAt'> & {
  name: string;
};

const nameOf = ({ task, method, optimizer, seed, set = {} }: Run) =>
  [
    task,
    method,
    optimizer,
    ...Object.entries({ ...set, seed }).map(([key, value]) => `${key}=${value}`),
  ].join(' ');

/**
 * Runs those of `runs` that are not recorded yet, each on one thread, and saves after each. The
 * command line takes `--images`, `--text`, `--backend`, `--again`, and a regular expression for names
 * such as `mlp f32 adamw-4bit seed=0`.
 */
export async function recordTraining(area: string, runs: readonly Run[]): Promise<void> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      images: { type: 'string', default: '/usr/share/datasets/fashion-mnist' },
      text: { type: 'string' },
      backend: { type: 'string', default: 'native' },
      again: { type: 'boolean' },
    },
  });
  const path = `reports/recorded/accuracy/${area}.json`;
  const earlier = existsSync(path)
    ? (JSON.parse(readFileSync(path, 'utf8')) as { runs: RecordedRun[] }).runs
    : [];
  const recorded = new Map(earlier.map((run) => [run.name, run]));
  const wanted = new RegExp(positionals[0] ?? '');
  for (const run of runs) {
    const name = nameOf(run);
    if (!wanted.test(name) || (recorded.has(name) && !values.again)) continue;
    const data = run.task === 'gpt' ? values.text : values.images;
    if (data === undefined) throw new Error(`${name} needs --text with the Tiny Shakespeare file`);
    const device = await openDevice(values.backend, { threads: 1 });
    const result = (await runTraining(device, { ...run, data, validations: 1 }).finally(() =>
      device.close(),
    )) as RunResult;
    const unrecorded = ['history', 'memory', 'stepMedianNs', 'resumedAt'];
    const kept = Object.entries({ name, ...result }).filter(([key]) => !unrecorded.includes(key));
    recorded.set(name, Object.fromEntries(kept) as RecordedRun);
    console.log(
      `${name}: accuracy ${result.valAccuracy?.toFixed(4)}, loss ${result.valLoss.toFixed(4)}`,
    );
    const inOrder = runs.flatMap((each) => recorded.get(nameOf(each)) ?? []);
    await writeFileAtomic(path, `${JSON.stringify({ runs: inOrder }, null, 2)}\n`);
  }
}
