// Measures rows that are compared with each other. They take short turns, so that a noisy neighbour
// hits all alike, and each round starts fresh processes, as the process is the unit of evidence.
import type { DeviceInfo } from '@lowbit/core';
import type { DeviceRecord, Row } from '@lowbit/reports';
import type { EnergyMeter } from '@lowbit/select/jetson';
import { median } from 'simple-statistics';
import type { Failure } from './contestant.ts';
import type { Case } from './plan.ts';
import { addSamples, type Entrant, rowOf, talliesOf, type Tally } from './tally.ts';
import { sum } from './tensors.ts';
import type { Workload } from './workload.ts';

export type { Entrant };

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
  /** Called with the share of the work that is done, from 0 to 1. */
  onProgress?: (share: number) => void;
}

const defaultTurns = 3;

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

/** Whether another process would tell more of this row. */
export function wantsProcess(
  { failure, checked, entrant, samplesNs }: Tally,
  { processes, turns = defaultTurns }: Pick<ScheduleOptions, 'processes' | 'turns'>,
): boolean {
  if (failure || (checked && entrant.device.kind === 'emulated')) return false;
  const enoughNs = Math.max(enoughInAllNs, processes * turns * allowanceForTurnNs);
  return samplesNs.length < 2 || sum(samplesNs.flat()) < enoughNs;
}

/** A row in one round. */
interface Timing {
  tally: Tally;
  samplesNs: number[];
}

/** The rows of one entrant, which share its process. */
type Lane = readonly Timing[];

/** Stopping a run kills its processes, and that is no failure of the row in hand. */
function fail(tally: Tally, failure: Failure, signal?: AbortSignal): void {
  signal?.throwIfAborted();
  tally.failure = failure;
}

async function prepareAll(
  lanes: readonly Lane[],
  { parallel = 1, signal }: ScheduleOptions,
): Promise<void> {
  const waiting = [...lanes];
  const work = async () => {
    for (let lane = waiting.shift(); lane; lane = waiting.shift()) {
      const { contestant } = lane[0].tally.entrant;
      for (const { tally } of lane) {
        signal?.throwIfAborted();
        const outcome = await contestant.prepare(tally.item, tally.checked);
        if (outcome.status === 'ok')
          tally.checked = { ...outcome, ...tally.checked, digest: outcome.digest };
        else fail(tally, outcome, signal);
      }
      await contestant.settle();
    }
  };
  await Promise.all(Array.from({ length: parallel }, work));
}

async function takeTurn(lane: Lane, turn: number, signal?: AbortSignal): Promise<void> {
  const { contestant, device } = lane[0].tally.entrant;
  const due = lane.filter(
    ({ tally, samplesNs }) => !tally.failure && sum(samplesNs) < (turn + 1) * allowanceForTurnNs,
  );
  if (device.kind === 'emulated' || due.length === 0) return;
  for (const { tally, samplesNs } of due) {
    signal?.throwIfAborted();
    const outcome = await contestant.sample(tally.item, turnMs);
    if (outcome.status === 'ok') {
      samplesNs.push(...outcome.samplesNs);
      // One sample by the wall clock makes the row's time the wall's.
      if (tally.clock !== 'wall') tally.clock = outcome.clock;
    } else {
      fail(tally, outcome, signal);
    }
  }
  await contestant.settle();
}

async function measureEnergy(
  { tally, samplesNs }: Timing,
  { meter, signal }: ScheduleOptions,
): Promise<void> {
  const { contestant } = tally.entrant;
  if (!meter || !contestant.repeat || tally.failure || samplesNs.length === 0) return;
  const count = Math.ceil(energyBatchNs / median(samplesNs));
  const joules = await meter.joulesPerCall(async () => {
    signal?.throwIfAborted();
    const outcome = tally.failure ?? (await contestant.repeat?.(tally.item, count));
    if (outcome && outcome.status !== 'ok') fail(tally, outcome, signal);
  });
  if (joules !== undefined) tally.joules = joules / count;
  await contestant.settle();
}

/**
 * Checks the rows and times them in turns, as round number `round` of each. Rejects only when
 * `signal` aborts, and the samples taken until then still count.
 */
export async function measureRound(
  tallies: readonly Tally[],
  round: number,
  options: ScheduleOptions,
): Promise<void> {
  const { turns = defaultTurns, signal, onProgress } = options;
  const timings = tallies.map((tally): Timing => ({ tally, samplesNs: [] }));
  const entrants = [...new Set(tallies.map(({ entrant }) => entrant))];
  const lanes = entrants.map((entrant) => timings.filter(({ tally }) => tally.entrant === entrant));
  try {
    await prepareAll(lanes, options);
    for (let turn = 0; turn < turns; turn++) {
      onProgress?.((turn + 1) / (turns + 1));
      // Going back and forth cancels a steady drift of the machine's speed.
      const backwards = (round + turn) % 2 === 1;
      for (const lane of backwards ? lanes.toReversed() : lanes) {
        await takeTurn(backwards ? lane.toReversed() : lane, turn, signal);
      }
    }
    for (const timing of round === 0 ? timings : []) await measureEnergy(timing, options);
  } finally {
    for (const { tally, samplesNs } of timings) addSamples(tally, round, samplesNs);
    await Promise.all(
      entrants.map(({ contestant, keepsProcess }) =>
        keepsProcess && contestant.release ? contestant.release() : contestant.stop(),
      ),
    );
  }
  signal?.throwIfAborted();
}

/** A row for each case on each entrant that does it. Rejects only when `signal` aborts. */
export async function measureGroup(
  cases: readonly Case[],
  entrants: readonly Entrant[],
  options: ScheduleOptions,
): Promise<Row[]> {
  const { processes, workloads, onProgress } = options;
  const tallies = cases.flatMap((item) => talliesOf(item, entrants));
  for (let round = 0; round < processes; round++) {
    await measureRound(
      tallies.filter((tally) => wantsProcess(tally, options)),
      round,
      { ...options, onProgress: (share) => onProgress?.((round + share) / processes) },
    );
  }
  return tallies.map((tally) => rowOf(tally, workloads));
}
