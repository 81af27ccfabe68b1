// Measures rows that are compared with each other. They take short turns, so that a noisy neighbour
// hits all alike, and each round starts fresh processes, as the process is the unit of evidence.
import type { DeviceInfo } from '@lowbit/core';
import type { DeviceRecord, Row } from '@lowbit/reports';
import type { EnergyMeter } from '@lowbit/select/jetson';
import { median } from 'simple-statistics';
import type { Checked, Contestant, Failure } from './contestant.ts';
import { benchSeed } from './local-side.ts';
import { type Case, findWorkload } from './plan.ts';
import { sum } from './tensors.ts';
import type { Workload } from './workload.ts';

/** A contestant at one thread count, as the results describe it. */
export interface Entrant {
  contestant: Contestant;
  device: DeviceRecord;
  /** The workloads that it does. By default, all. */
  workloads?: readonly string[];
  /** Why it cannot start. Each of its rows then says so. */
  failure?: Failure;
  /** For one that is slow to start: its process goes on from one group to the next. */
  keepsProcess?: boolean;
}

export interface ScheduleOptions {
  workloads: readonly Workload[];
  /** Rounds, each in fresh processes. */
  processes: number;
  /** In each round. More of them average out a noisy machine. Default 3. */
  turns?: number;
  /** How many entrants may start and check their rows at once. Timing is never shared. Default 1. */
  parallel?: number;
  /** On a board with power rails, it gives each timed row its energy. */
  meter?: Pick<EnergyMeter, 'joulesPerCall'>;
  signal?: AbortSignal;
  /** Called with the share of the group that is done, from 0 to 1. */
  onProgress?: (share: number) => void;
}

interface Tally {
  item: Case;
  entrant: Entrant;
  checked?: Checked;
  failure?: Failure;
  clock?: Row['clock'];
  samplesNs: number[][];
  joules?: number;
}

/** A turn starts with cold caches and sleeping threads, so it should hold several quick runs. */
const turnMs = 16;

/** Long enough that the gaps between batches do not show in the energy. */
const energyBatchNs = 250e6;

/** A long run averages its own noise: it sits turns out, and the very longest needs fewer processes. */
const allowanceForTurnNs = 40e6;
const enoughInAllNs = 8e9;

export function deviceRecord({
  backend,
  variant,
  threads,
  kind,
  name,
  details,
}: DeviceInfo): DeviceRecord {
  return { backend, variant, threads, kind, name, details };
}

export const enters = ({ workloads }: Entrant, { workload }: Case) =>
  workloads?.includes(workload) ?? true;

function wantsProcess({ failure, checked, entrant, samplesNs }: Tally, allTurns: number): boolean {
  if (failure || (checked && entrant.device.kind === 'emulated')) return false;
  const enoughNs = Math.max(enoughInAllNs, allTurns * allowanceForTurnNs);
  return samplesNs.length < 2 || sum(samplesNs.flat()) < enoughNs;
}

function rowOf(
  { item, entrant, checked, failure, clock, samplesNs, joules }: Tally,
  workloads: readonly Workload[],
): Row {
  const { backend, variant, threads, kind, runtime } = entrant.device;
  const { baseline } = findWorkload(workloads, item.workload);
  const seed = item.input ? undefined : benchSeed;
  const row = {
    workload: item.workload,
    params: item.params,
    backend,
    variant,
    threads,
    deviceKind: kind,
    runtime,
    seed,
    baseline,
  };
  if (failure || !checked)
    return { ...row, status: failure?.status ?? 'error', reason: failure?.reason };
  const { arithmetic, ops, bytesMoved, stateBytes, gradientVariance, error } = checked;
  const timing = samplesNs.length > 0 && {
    clock,
    samplesNs,
    ...(joules !== undefined && { joules }),
    medianNs: median(samplesNs.map((list) => median(list))),
  };
  return {
    ...row,
    variant: checked.variant,
    arithmetic,
    status: 'ok',
    ...timing,
    ops,
    bytesMoved,
    stateBytes,
    ...(gradientVariance !== undefined && { gradientVariance }),
    error: { ...error },
  };
}

async function prepareAll(
  lanes: readonly Tally[][],
  { parallel = 1, signal }: ScheduleOptions,
): Promise<void> {
  const waiting = [...lanes];
  const work = async () => {
    for (let lane = waiting.shift(); lane; lane = waiting.shift()) {
      for (const tally of lane) {
        signal?.throwIfAborted();
        const outcome = await tally.entrant.contestant.prepare(tally.item);
        if (outcome.status === 'ok') tally.checked ??= outcome;
        else tally.failure = outcome;
      }
      await lane[0].entrant.contestant.settle();
    }
  };
  await Promise.all(Array.from({ length: parallel }, work));
}

async function takeTurn(
  lane: readonly Tally[],
  [round, turn]: [number, number],
  signal?: AbortSignal,
): Promise<void> {
  const { contestant, device } = lane[0].entrant;
  const due = lane.filter(
    ({ failure, samplesNs }) =>
      !failure && sum(samplesNs[round] ?? []) < (turn + 1) * allowanceForTurnNs,
  );
  if (device.kind === 'emulated' || due.length === 0) return;
  for (const tally of due) {
    signal?.throwIfAborted();
    const outcome = await contestant.sample(tally.item, turnMs);
    if (outcome.status === 'ok') {
      (tally.samplesNs[round] ??= []).push(...outcome.samplesNs);
      tally.clock = outcome.clock;
    } else {
      tally.failure = outcome;
    }
  }
  await contestant.settle();
}

async function measureEnergy(tally: Tally, { meter, signal }: ScheduleOptions): Promise<void> {
  const {
    item,
    entrant: { contestant },
    samplesNs,
  } = tally;
  if (!meter || !contestant.repeat || tally.failure || samplesNs.length === 0) return;
  const count = Math.ceil(energyBatchNs / median(samplesNs[0]));
  const joules = await meter.joulesPerCall(async () => {
    signal?.throwIfAborted();
    const outcome = tally.failure ?? (await contestant.repeat?.(item, count));
    if (outcome?.status !== 'ok') tally.failure = outcome;
  });
  if (joules !== undefined) tally.joules = joules / count;
  await contestant.settle();
}

/** A row for each case on each entrant that does it. Rejects only when `signal` aborts. */
export async function measureGroup(
  cases: readonly Case[],
  entrants: readonly Entrant[],
  options: ScheduleOptions,
): Promise<Row[]> {
  const { processes, turns = 3, signal, onProgress } = options;
  const tallies = cases.flatMap((item) =>
    entrants
      .filter((entrant) => enters(entrant, item))
      .map((entrant): Tally => ({ item, entrant, failure: entrant.failure, samplesNs: [] })),
  );
  for (let round = 0; round < processes; round++) {
    const lanes = entrants
      .map((entrant) =>
        tallies.filter(
          (tally) => tally.entrant === entrant && wantsProcess(tally, processes * turns),
        ),
      )
      .filter((lane) => lane.length > 0);
    try {
      await prepareAll(lanes, options);
      for (let turn = 0; turn < turns; turn++) {
        onProgress?.((round + (turn + 1) / (turns + 1)) / processes);
        // Going back and forth cancels a steady drift of the machine's speed.
        const backwards = (round + turn) % 2 === 1;
        for (const lane of backwards ? lanes.toReversed() : lanes) {
          await takeTurn(backwards ? lane.toReversed() : lane, [round, turn], signal);
        }
      }
      for (const tally of round === 0 ? lanes.flat() : []) await measureEnergy(tally, options);
    } finally {
      await Promise.all(entrants.map(({ contestant }) => contestant.stop()));
    }
    signal?.throwIfAborted();
  }
  return tallies.map((tally) => rowOf(tally, options.workloads));
}
