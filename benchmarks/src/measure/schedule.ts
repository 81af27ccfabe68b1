// Measures rows that are compared with each other. They take short turns, so that load from other
// tenants hits all alike. Each round starts fresh processes, since only those give independent samples.
import type { Row } from '@lowbit/reports';
import type { EnergyMeter } from '@lowbit/select/jetson';
import { median } from 'simple-statistics';
import type { Case } from '../plan.ts';
import type { Target } from '../target.ts';
import { sum } from '../tensors.ts';
import type { Failure } from '../workers/protocol.ts';
import type { Workload } from '../workload.ts';
import { addRound, rowOf, measurementsOf, type Measurement } from './measurement.ts';

export interface ScheduleOptions {
  workloads: readonly Workload[];
  /** Rounds, each in fresh processes. */
  processes: number;
  /** In each round. More of them average out a noisy machine. Default 3. */
  turns?: number;
  /**
   * A round that only narrows intervals. Starting it is most of its cost, so it has twice the turns,
   * and even a slow row takes three. If it is cut short it counts for nothing.
   */
  isExtra?: boolean;
  /** Called when the processes of a round are ready, before they are timed. */
  beforeTiming?: (targets: readonly Target[]) => Promise<void>;
  /** How many targets may start and check their rows at once. Timing is never shared. Default 1. */
  parallel?: number;
  /** On a board with power rails, it gives each timed row its energy. */
  meter?: Pick<EnergyMeter, 'joulesPerCall'>;
  signal?: AbortSignal;
  /** Called with the share of the work that is done, from 0 to 1. */
  onProgress?: (share: number) => void;
}

const defaultTurns = 3;

/**
 * A turn passes over the rows several times, so that it covers the same stretch of time for all.
 * A row's slice of a pass starts with cold caches, so it should hold several quick runs.
 */
const passesInTurn = 4;
const sliceMs = 4;

/** Long enough that the gaps between batches do not show in the energy. */
const energyBatchNs = 250e6;

/** A long run averages out its own noise, so it skips passes, and a very long one gets fewer processes. */
const allowanceForTurnNs = 40e6;
const enoughInAllNs = 8e9;

export function canBeTimed({ failure, checked, target }: Measurement): boolean {
  return !failure && !(checked && target.device.kind === 'emulated');
}

/** Whether another process would improve this row's estimate. */
export function wantsProcess(
  measurement: Measurement,
  { processes, turns = defaultTurns }: Pick<ScheduleOptions, 'processes' | 'turns'>,
): boolean {
  const { samplesNs } = measurement;
  const enoughNs = Math.max(enoughInAllNs, processes * turns * allowanceForTurnNs);
  return canBeTimed(measurement) && (samplesNs.length < 2 || sum(samplesNs.flat()) < enoughNs);
}

/** A row in one round. */
interface Timing {
  measurement: Measurement;
  /** The samples of each turn. */
  turnsNs: number[][];
}

/** Random, so that no other round of any run has it. */
const newRoundId = () => crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);

/** Aborting a run kills its processes, which must not be recorded as a failure of the current row. */
function fail(measurement: Measurement, failure: Failure, signal?: AbortSignal): void {
  signal?.throwIfAborted();
  measurement.failure = failure;
}

async function prepareAll(
  byTarget: readonly Timing[][],
  { parallel = 1, signal }: ScheduleOptions,
): Promise<void> {
  const waiting = [...byTarget];
  const work = async () => {
    for (let timings = waiting.shift(); timings; timings = waiting.shift()) {
      const { worker } = timings[0].measurement.target;
      for (const { measurement } of timings) {
        signal?.throwIfAborted();
        const outcome = await worker.prepare(measurement.item, measurement.checked);
        if (outcome.status === 'ok')
          measurement.checked = { ...outcome, ...measurement.checked, digest: outcome.digest };
        else fail(measurement, outcome, signal);
      }
      await worker.settle();
    }
  };
  await Promise.all(Array.from({ length: parallel }, work));
}

/** What a row has run for in this round, going by its quickest sample: a stall must not cost it turns. */
function spentNs({ measurement, turnsNs }: Timing): number {
  const samples = turnsNs.flat();
  const earlier = Object.values(measurement.turnsNs ?? {}).flat();
  const quickest = [...samples, ...earlier].reduce<number>(
    (least, time) => Math.min(least, time ?? least),
    Infinity,
  );
  return samples.length > 0 ? samples.length * quickest : 0;
}

/** `timings` are those of one target. Gives whether any of them ran. */
async function takePass(
  timings: Timing[],
  turn: number,
  pass: number,
  { isExtra, signal }: ScheduleOptions,
): Promise<boolean> {
  const allowanceNs = (turn + (pass + 1) / passesInTurn) * allowanceForTurnNs;
  const isForAll = isExtra && pass === 0 && turn < defaultTurns;
  const due = timings.filter(
    (timing) => canBeTimed(timing.measurement) && (isForAll || spentNs(timing) < allowanceNs),
  );
  for (const { measurement, turnsNs } of due) {
    signal?.throwIfAborted();
    const outcome = await measurement.target.worker.sample(measurement.item, sliceMs);
    if (outcome.status === 'ok') {
      turnsNs[turn].push(...outcome.samplesNs);
      // One sample by the wall clock makes the row's time the wall's.
      if (measurement.clock !== 'wall') measurement.clock = outcome.clock;
    } else {
      fail(measurement, outcome, signal);
    }
  }
  return due.length > 0;
}

async function takeTurn(byTarget: Timing[][], turn: number, options: ScheduleOptions) {
  for (let pass = 0; pass < passesInTurn; pass++) {
    for (const timings of byTarget) {
      const { worker, device } = timings[0].measurement.target;
      const ran = await takePass(timings, turn, pass, options);
      // Pools of threads spin after any work. One thread leaves only its warm-up's compiling behind.
      const mayBeBusy = device.threads > 1 || turn + pass === 0;
      if (ran && mayBeBusy && byTarget.length > 1) await worker.settle();
    }
  }
}

async function measureEnergy(
  { measurement, turnsNs }: Timing,
  { meter, signal }: ScheduleOptions,
): Promise<void> {
  const { worker } = measurement.target;
  const samplesNs = turnsNs.flat();
  if (!meter || !worker.repeat || measurement.failure || samplesNs.length === 0) return;
  const count = Math.ceil(energyBatchNs / median(samplesNs));
  const joules = await meter.joulesPerCall(async () => {
    signal?.throwIfAborted();
    const outcome = measurement.failure ?? (await worker.repeat?.(measurement.item, count));
    if (outcome && outcome.status !== 'ok') fail(measurement, outcome, signal);
  });
  if (joules !== undefined) measurement.joules = joules / count;
  await worker.settle();
}

/**
 * Checks the rows and times them in turns, as round number `round` of each. Rejects only when
 * `signal` aborts, and the samples taken until then still count.
 */
export async function measureRound(
  measurements: readonly Measurement[],
  round: number,
  options: ScheduleOptions,
): Promise<void> {
  const { isExtra, signal, onProgress, beforeTiming } = options;
  const turns = (options.turns ?? defaultTurns) * (isExtra ? 2 : 1);
  const timings = measurements.map((measurement): Timing => ({
    measurement,
    turnsNs: Array.from({ length: turns }, () => []),
  }));
  const targets = [...new Set(measurements.map(({ target }) => target))];
  const byTarget = targets.map((target) =>
    timings.filter(({ measurement }) => measurement.target === target),
  );
  try {
    await prepareAll(byTarget, options);
    await beforeTiming?.(targets);
    for (let turn = 0; turn < turns; turn++) {
      onProgress?.((turn + 1) / (turns + 1));
      // Going back and forth cancels a steady drift of the machine's speed.
      const backwards = (round + turn) % 2 === 1;
      const order = backwards ? byTarget.map((own) => own.toReversed()).reverse() : byTarget;
      await takeTurn(order, turn, options);
    }
    for (const timing of round === 0 ? timings : []) await measureEnergy(timing, options);
  } finally {
    const id = newRoundId();
    for (const { measurement, turnsNs } of isExtra && signal?.aborted ? [] : timings)
      addRound(measurement, round, id, turnsNs);
    await Promise.all(
      targets.map(({ worker, keepsProcess }) =>
        keepsProcess && worker.release ? worker.release() : worker.stop(),
      ),
    );
  }
  signal?.throwIfAborted();
}

/** A row for each case on each target that does it. Rejects only when `signal` aborts. */
export async function measureGroup(
  cases: readonly Case[],
  targets: readonly Target[],
  options: ScheduleOptions,
): Promise<Row[]> {
  const { processes, workloads, onProgress } = options;
  const measurements = cases.flatMap((item) => measurementsOf(item, targets));
  for (let round = 0; round < processes; round++) {
    await measureRound(
      measurements.filter((measurement) => wantsProcess(measurement, options)),
      round,
      { ...options, onProgress: (share) => onProgress?.((round + share) / processes) },
    );
  }
  return measurements.map((measurement) => rowOf(measurement, workloads));
}
