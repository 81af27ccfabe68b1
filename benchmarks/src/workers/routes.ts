// A target as its worker's process sees it: an open device or library, and its routes for a case.
import type { Device, DeviceInfo, WorkCounts } from '@lowbit/core';
import type { Params } from '../params.ts';
import { readOutputs } from '../tensors.ts';
import type { Outputs, Problem, PreparedCase, Workload } from '../workload.ts';

/** One implementation of a case, ready to check and time. A backend has one, a peer may have several. */
export interface Route {
  /** Does the work from the start. It is called once, before any timing. */
  outputs(): Promise<Outputs>;
  /** Does the work `count` times, and gives how long that took in all. */
  timeNs(count: number): Promise<number>;
  /** The clock of the latest `timeNs`. Default `wall`. */
  clock?(): 'wall' | 'device';
  /** What waiting for the device adds to each `timeNs` by the wall clock, however little work it has. */
  roundTripNs?(): Promise<number>;
  stateBytes?(): number | undefined;
  /** The most that its tensors hold during a run. It is called once, after `outputs`. */
  peakBytes?(): number | undefined;
  gradientVariance?(): Promise<number | undefined> | undefined;
  /** The fused ops that it has run as their decompositions. */
  decomposed?(): string[];
  /** The outside libraries that have done part of its work. */
  libraries?(): string[];
  /** Of one call that repeats earlier ones. It is called once, after `outputs`. */
  workCounts?(): Promise<WorkCounts | undefined>;
  /** A further relative error to allow, where a peer has its own arithmetic. */
  readonly slack?: number;
  /** The keys that it takes as other than they are: a peer does any method's work in floats. */
  readonly params?: Params;
  /** Where it is not the workload's. */
  readonly arithmetic?: string;
  dispose?(): Promise<void>;
}

/** By the name that becomes the row's `variant`. The fastest correct one counts. */
export type Routes = Record<string, () => Route | Promise<Route>>;

/** A backend or peer that has been opened in this process. */
export interface OpenTarget {
  readonly info: DeviceInfo;
  /** Absent for a peer. */
  readonly device?: Device;
  routes(workload: Workload, problem: Problem): Routes | Promise<Routes>;
  /** Resolves when processes that it has started are idle. */
  settle?(): Promise<void>;
  close(): Promise<void>;
}

export async function wallTimeNs(work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) * 1e6;
}

/** The outputs to check. Call it before any timed run. */
export function firstOutputs(device: Device, prepared: PreparedCase): Promise<Outputs> {
  if (prepared.outputs) return readOutputs(prepared.outputs());
  // Reads are queued inside the scope, so the run's tensors are free for the next one to reuse.
  return device.scope(() => ({ reading: readOutputs(prepared.run() ?? {}) })).reading;
}

async function measureRoundTripNs(device: Device): Promise<number> {
  const trip = () =>
    wallTimeNs(() => (device.scope(() => void device.zeros([1])), device.finish()));
  // The first wait may start anywhere between two of a browser's polls.
  await trip();
  return Math.min(await trip(), await trip(), await trip());
}

/** A step is prepared, recorded three times, and replayed once with buffers that may be new. */
const callsBeforeCount = 5;
/** On a software device, the calls of a large case would outlast the worker's time limit. */
const longestCountingMs = 30_000;

async function countSteadyCall(device: Device, call: () => Promise<void>) {
  const start = performance.now();
  for (let earlier = 0; ; earlier++) {
    const [before, { allocations }] = [device.workCounts(), device.memory()];
    if (!before || performance.now() - start > longestCountingMs) return undefined;
    await call();
    const after = device.workCounts() as WorkCounts;
    const launches = after.launches - before.launches;
    const driverCalls = after.driverCalls - before.driverCalls;
    const isLeast = driverCalls <= 1 && device.memory().allocations === allocations;
    if (isLeast || earlier === callsBeforeCount) return { launches, driverCalls };
  }
}

/** Lists the names whose counts have grown since this call. */
function runFromNowOn(runs: ReadonlyMap<string, number>): () => string[] {
  const before = new Map(runs);
  return () => [...runs.keys()].filter((name) => runs.get(name) !== before.get(name)).sort();
}

async function deviceRoute(
  device: Device,
  workload: Workload,
  problem: Problem,
  roundTripNs: () => Promise<number>,
): Promise<Route> {
  // Other cases may share the device.
  const othersBytes = device.memory().liveBytes;
  const prepared = await workload.prepare(device, problem);
  const [decomposed, libraries] = [device.decomposedRuns, device.libraryRuns].map(runFromNowOn);
  const runOnce = () => void prepared.run();
  const enqueue = (count: number) => {
    for (let i = 0; i < count; i++) device.scope(runOnce);
  };
  const runToEnd = async (count: number) => {
    if (!prepared.after) enqueue(count);
    for (let i = 0; prepared.after && i < count; i++) {
      enqueue(1);
      await prepared.after();
    }
    await device.finish();
  };
  let clock: 'wall' | 'device' = 'wall';
  // The largest batch that the device's clock has failed on. Until it has once worked, it may only
  // be too coarse, so a larger batch tries it again.
  let wallUpTo = workload.wallClock || prepared.after ? Infinity : 0;
  return {
    outputs: () => firstOutputs(device, prepared),
    async timeNs(count) {
      const start = performance.now();
      const onDevice = count > wallUpTo ? device.timeNs(() => enqueue(count)) : undefined;
      if (!onDevice) return wallTimeNs(() => runToEnd(count));
      const deviceNs = await onDevice;
      const wallNs = (performance.now() - start) * 1e6;
      const plausible = deviceNs > 0 && deviceNs <= wallNs;
      if (!plausible) wallUpTo = clock === 'device' ? Infinity : count;
      clock = plausible ? 'device' : 'wall';
      return plausible ? deviceNs : wallNs;
    },
    clock: () => clock,
    // Work that waits for the device in each run has the round trip as a true part of its time.
    roundTripNs: prepared.after ? undefined : roundTripNs,
    gradientVariance: () => prepared.gradientVariance?.(),
    stateBytes: () => prepared.stateBytes?.() ?? 0,
    peakBytes: () => device.peakBytesOf(() => enqueue(1)) - othersBytes,
    workCounts: () => countSteadyCall(device, () => runToEnd(1)),
    decomposed,
    libraries,
  };
}

export function deviceTarget(device: Device): OpenTarget {
  let roundTrip: Promise<number> | undefined;
  const roundTripNs = () => (roundTrip ??= measureRoundTripNs(device));
  return {
    info: device.info,
    device,
    routes: (workload, problem) => ({
      [device.info.variant]: () => deviceRoute(device, workload, problem, roundTripNs),
    }),
    close: () => device.close(),
  };
}
