// The gate on two builds: finds the rows and backends that they have, and sets them against each other.
import { badInput, type DeviceInfo, LowbitError } from '@lowbit/core';
import { plural } from '@lowbit/reports';
import { unique } from '@lowbit/reports/collections';
import type { Outcome } from '../contestant.ts';
import { Side } from '../side.ts';
import type { Build } from './builds.ts';
import { both, duel, type DuelOptions, type Lane, type Pair } from './duel.ts';
import { moveToSameCore } from './same-core.ts';
import { absent, screen } from './screening.ts';
import type { PlanRequest, SidePlan } from './side-plan.ts';
import { addScreened, type Findings } from './verdicts.ts';

export interface BuildOptions
  extends PlanRequest, Pick<DuelOptions, 'thresholdPercent' | 'signal' | 'onProgress'> {
  /** By default, every backend that starts on hardware in either build, but for the reference. */
  backends?: readonly string[];
  threads?: number;
  budgetSeconds?: number;
}

const defaultBudgetSeconds = (rowCount: number) => Math.max(30, 3.75 * rowCount);

type Planned = SidePlan['cases'][number];
type Opened = Outcome<{ info: DeviceInfo }>;

async function once<T>(side: Side, ask: (side: Side) => Promise<T>): Promise<T> {
  try {
    return await ask(side);
  } finally {
    await side.stop();
  }
}

async function planBoth(
  builds: Pair<Build>,
  { patterns, set, suite }: PlanRequest,
): Promise<Pair<SidePlan>> {
  const [base, head] = await both(builds, (build) =>
    once(new Side({ ...build, backend: 'reference' }), (side) =>
      side.plan({ patterns, set, suite }),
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
      opened.some((side) => side.status === 'ok' && side.info.kind === 'hardware')
    );
  if (head.status === 'ok' || opened[0].status === 'ok') return true;
  throw new LowbitError(
    head.code === 'bad-input' ? 'bad-input' : 'unavailable',
    `${backend} cannot start: ${head.reason}`,
  );
}

export async function gateBuilds(builds: Pair<Build>, options: BuildOptions): Promise<Findings> {
  const { backends: named, threads = 1, signal } = options;
  const [base, head] = await planBoth(builds, options);
  const added = head.cases.filter((planned) => !base.cases.some((old) => isSameWork(old, planned)));
  const findings: Findings = { rows: [], skipped: [] };
  const lanes: Lane[] = [];

  for (const backend of named ?? unique([...base.backends, ...head.backends])) {
    const sides = [
      new Side({ ...builds[0], backend, threads }),
      new Side({ ...builds[1], backend, threads }),
    ] as const;
    const opened = await both(sides, (side) => once(side, () => side.open()));
    signal?.throwIfAborted();
    if (!takesPart(backend, opened, named !== undefined)) continue;
    const [before, after] = opened;
    const nameOf = ({ label, item }: Planned) => ({
      name: `${label} on ${backend}, ${plural(threads, 'thread')}`,
      ...item,
      backend,
      threads,
    });

    const rows: Lane['rows'] = [];
    for (const old of [...base.cases, ...added]) {
      const current = head.cases.find((planned) => isSameWork(old, planned));
      if (current && after.status === 'ok' && before.status === 'ok' && !added.includes(old)) {
        rows.push({ name: nameOf(old), cases: [old.item, current.item] });
        continue;
      }
      // There is nothing to time, but a new row must still be right.
      const inBase = added.includes(old) ? absent : before;
      const inHead = !current
        ? absent
        : after.status === 'ok'
          ? await once(sides[1], (side) => side.prepare(current.item))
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
        threads === 1 ? () => moveToSameCore(sides.map(({ pid }) => pid)) : undefined;
      lanes.push({ sides, deviceKinds: [before.info.kind, after.info.kind], rows, beforeTiming });
    }
  }

  const rowCount = lanes.flatMap(({ rows }) => rows).length;
  const timed = await duel(lanes, {
    ...options,
    budgetMs: 1000 * (options.budgetSeconds ?? defaultBudgetSeconds(rowCount)),
  });
  return {
    rows: [...timed.rows, ...findings.rows],
    skipped: [...timed.skipped, ...findings.skipped],
  };
}
