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
import { addSamples, rowOf, measurementsOf, type Measurement } from './measurement.ts';

export interface ScheduleOptions {
  workloads: readonly Workload[];
  /** Rounds, each in fresh processes. */
  processes: number;
  /** In each round. More of them average out a noisy machine. Default 3. */
  turns?: number;
  /** How many targets may start and check their rows at once. Timing is never shared. Default 1. */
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

/** A long run averages out its own noise, so it skips turns, and a very long one gets fewer processes. */
const allowanceForTurnNs = 40e6;
const enoughInAllNs = 8e9;

/** Whether another process would improve this row's estimate. */
export function wantsProcess(
  { failure, checked, target, samplesNs }: Measurement,
  { processes, turns = defaultTurns }: Pick<ScheduleOptions, 'processes' | 'turns'>,
): boolean {
  if (failure || (checked && target.device.kind === 'emulated')) return false;
  const enoughNs = Math.max(enoughInAllNs, processes * turns * allowanceForTurnNs);
  return samplesNs.length < 2 || sum(samplesNs.flat()) < enoughNs;
}

/** A row in one round. */
interface Timing {
  measurement: Measurement;
  samplesNs: number[];
}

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

/** `timings` are those of one target. */
async function takeTurn(timings: Timing[], turn: number, signal?: AbortSignal): Promise<void> {
  const { worker, device } = timings[0].measurement.target;
  const due = timings.filter(
    ({ measurement, samplesNs }) =>
      !measurement.failure && sum(samplesNs) < (turn + 1) * allowanceForTurnNs,
  );
  if (device.kind === 'emulated' || due.length === 0) return;
  for (const { measurement, samplesNs } of due) {
    signal?.throwIfAborted();
    const outcome = await worker.sample(measurement.item, turnMs);
    if (outcome.status === 'ok') {
      samplesNs.push(...outcome.samplesNs);
      // One sample by the wall clock makes the row's time the wall's.
      if (measurement.clock !== 'wall') measurement.clock = outcome.clock;
    } else {
      fail(measurement, outcome, signal);
    }
  }
  await worker.settle();
}

async function measureEnergy(
  { measurement, samplesNs }: Timing,
  { meter, signal }: ScheduleOptions,
): Promise<void> {
  const { worker } = measurement.target;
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
  const { turns = defaultTurns, signal, onProgress } = options;
  const timings = measurements.map((measurement): Timing => ({ measurement, samplesNs: [] }));
  const targets = [...new Set(measurements.map(({ target }) => target))];
  const byTarget = targets.map((target) =>
    timings.filter(({ measurement }) => measurement.target === target),
  );
  try {
    await prepareAll(byTarget, options);
    for (let turn = 0; turn < turns; turn++) {
      onProgress?.((turn + 1) / (turns + 1));
      // Going back and forth cancels a steady drift of the machine's speed.
      const backwards = (round + turn) % 2 === 1;
      for (const own of backwards ? byTarget.toReversed() : byTarget) {
        await takeTurn(backwards ? own.toReversed() : own, turn, signal);
      }
    }
    for (const timing of round === 0 ? timings : []) await measureEnergy(timing, options);
  } finally {
    for (const { measurement, samplesNs } of timings) addSamples(measurement, round, samplesNs);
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
