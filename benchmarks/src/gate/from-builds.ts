// The gate on two builds: finds the rows and backends that they have, and sets them against each other.
import { badInput, type DeviceInfo, LowbitError } from '@lowbit/core';
import { plural } from '@lowbit/reports';
import { unique } from '@lowbit/reports/collections';
import { functionBackend } from '../user/plain-functions.ts';
import { ProcessWorker } from '../workers/process.ts';
import type { Outcome } from '../workers/protocol.ts';
import { moveToSameCore } from '../workers/same-core.ts';
import type { PlanRequest, BuildPlan } from './build-plan.ts';
import type { Build } from './builds.ts';
import { both, comparePaired, type PairedOptions, type WorkerPair, type Pair } from './paired.ts';
import { absent, screen } from './screening.ts';
import { addScreened, type Findings } from './verdicts.ts';

export interface BuildOptions
  extends PlanRequest, Pick<PairedOptions, 'thresholdPercent' | 'signal' | 'onProgress'> {
  /** By default, every backend that starts on hardware in either build, but for the reference. */
  backends?: readonly string[];
  threads?: number;
  budgetSeconds?: number;
}

const defaultBudgetSeconds = (rowCount: number) => Math.max(30, 3.75 * rowCount);

type Planned = BuildPlan['cases'][number];
type Opened = Outcome<{ info: DeviceInfo }>;

async function once<T>(
  worker: ProcessWorker,
  ask: (worker: ProcessWorker) => Promise<T>,
): Promise<T> {
  try {
    return await ask(worker);
  } finally {
    await worker.stop();
  }
}

async function planBoth(
  builds: Pair<Build>,
  { patterns, set, suite }: PlanRequest,
): Promise<Pair<BuildPlan>> {
  const [base, head] = await both(builds, (build) =>
    once(new ProcessWorker({ ...build, backend: 'reference' }), (worker) =>
      worker.plan({ patterns, set, suite }),
    ),
  );
  if (base.status !== 'ok') throw badInput(`base: ${base.reason}`);
  if (head.status !== 'ok') throw badInput(`head: ${head.reason}`);
  const unknown = head.unknown.find(([name]) => base.unknown.some(([other]) => other === name));
  if (unknown) throw badInput(unknown[1]);
  return [base, head];
}

/** A key that only one build has is no difference in the work, as long as it has its default. */
function isSameWork({ label, item }: Planned, other: Planned): boolean {
  const { params } = other.item;
  return (
    label === other.label &&
    Object.entries(item.params).every(([key, value]) => (params[key] ?? value) === value)
  );
}

/** Whether a backend takes part. One that was asked for by name must start in at least one build. */
function takesPart(backend: string, opened: Pair<Opened>, named: boolean): boolean {
  const [, head] = opened;
  if (!named)
    return (
      backend !== 'reference' &&
      opened.some((outcome) => outcome.status === 'ok' && outcome.info.kind === 'hardware')
    );
  if (head.status === 'ok' || opened[0].status === 'ok') return true;
  throw new LowbitError(
    head.code === 'bad-input' ? 'bad-input' : 'unavailable',
    `${backend} cannot start: ${head.reason}`,
  );
}

/** Each backend with the cases of both builds for it. Plain functions run once, whatever is named. */
function assignments(plans: Pair<BuildPlan>, { backends: named, threads = 1 }: BuildOptions) {
  const [base, head] = plans;
  const [onDevices, functions] = [false, true].map((wanted) =>
    plans.map(({ cases }) => cases.filter(({ isFunction = false }) => isFunction === wanted)),
  );
  const all = onDevices.flat().length > 0 ? unique([...base.backends, ...head.backends]) : [];
  const backends = (named ?? all).map((backend) => ({ backend, threads, cases: onDevices }));
  if (functions.flat().length === 0) return backends;
  return [
    ...backends.filter(({ backend }) => backend !== functionBackend),
    { backend: functionBackend, threads: 1, cases: functions },
  ];
}

export async function gateBuilds(builds: Pair<Build>, options: BuildOptions): Promise<Findings> {
  const { backends: named, signal } = options;
  const plans = await planBoth(builds, options);
  const findings: Findings = { rows: [], skipped: [] };
  const pairs: WorkerPair[] = [];

  for (const { backend, threads, cases } of assignments(plans, options)) {
    const [base, head] = cases;
    const added = head.filter((planned) => !base.some((old) => isSameWork(old, planned)));
    const workers = [
      new ProcessWorker({ ...builds[0], backend, threads }),
      new ProcessWorker({ ...builds[1], backend, threads }),
    ] as const;
    const opened = await both(workers, (worker) => once(worker, () => worker.open()));
    signal?.throwIfAborted();
    if (!takesPart(backend, opened, named !== undefined)) continue;
    const [before, after] = opened;
    const nameOf = ({ label, item }: Planned) => ({
      name: `${label} on ${backend}, ${plural(threads, 'thread')}`,
      ...item,
      backend,
      threads,
    });

    const rows: WorkerPair['rows'] = [];
    for (const old of [...base, ...added]) {
      const current = head.find((planned) => isSameWork(old, planned));
      if (current && after.status === 'ok' && before.status === 'ok' && !added.includes(old)) {
        rows.push({ name: nameOf(old), cases: [old.item, current.item] });
        continue;
      }
      // There is nothing to time, but a new row must still be right.
      const inBase = added.includes(old) ? absent : before;
      const inHead = !current
        ? absent
        : after.status === 'ok'
          ? await once(workers[1], (worker) => worker.prepare(current.item))
          : after;
      signal?.throwIfAborted();
      addScreened(
        findings,
        nameOf(old),
        screen(inBase, {
          status: inHead.status,
          reason: 'reason' in inHead ? inHead.reason : undefined,
        }),
      );
    }
    if (before.status === 'ok' && after.status === 'ok') {
      const beforeTiming =
        threads === 1 ? () => moveToSameCore(workers.map(({ pid }) => pid)) : undefined;
      pairs.push({ workers, deviceKinds: [before.info.kind, after.info.kind], rows, beforeTiming });
    }
  }

  const rowCount = pairs.flatMap(({ rows }) => rows).length;
  const timed = await comparePaired(pairs, {
    ...options,
    budgetMs: 1000 * (options.budgetSeconds ?? defaultBudgetSeconds(rowCount)),
  });
  return {
    rows: [...timed.rows, ...findings.rows],
    skipped: [...timed.skipped, ...findings.skipped],
  };
}
