// What the harness asks of a backend or a peer, inside the process that runs it.
import type { Device, DeviceInfo } from '@lowbit/core';
import { readOutputs } from './tensors.ts';
import type { Outputs, Problem, Trial, Workload } from './workload.ts';

/** One way of doing a problem, ready to go. */
export interface Runner {
  /** Does the work from the start. It is called once, before any timing. */
  outputs(): Promise<Outputs>;
  /** Does the work `count` times, and gives how long that took in all. */
  timeNs(count: number): Promise<number>;
  /** Default `wall`. */
  clock?(): 'wall' | 'device';
  stateBytes?(): number | undefined;
  gradientVariance?(): Promise<number | undefined> | undefined;
  /** A further relative error to allow, where a peer has its own arithmetic. */
  readonly slack?: number;
  /** Where it is not the workload's. */
  readonly arithmetic?: string;
  dispose?(): Promise<void>;
}

/** Ways of doing a problem, by the name that becomes the row's `variant`. The fastest right one counts. */
export type Routes = Record<string, () => Runner | Promise<Runner>>;

export interface Contender {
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

export function trialOutputs(device: Device, trial: Trial): Promise<Outputs> {
  if (trial.outputs) return readOutputs(trial.outputs());
  // Reads are queued inside the scope, so the run's tensors are free for the next one to reuse.
  return device.scope(() => ({ reading: readOutputs(trial.run() ?? {}) })).reading;
}

async function deviceRunner(device: Device, workload: Workload, problem: Problem): Promise<Runner> {
  const trial = await workload.prepare(device, problem);
  const runOnce = () => void trial.run();
  const enqueue = (count: number) => {
    for (let i = 0; i < count; i++) device.scope(runOnce);
  };
  const runToEnd = async (count: number) => {
    if (!trial.after) enqueue(count);
    for (let i = 0; trial.after && i < count; i++) {
      enqueue(1);
      await trial.after();
    }
    await device.finish();
  };
  let clock: 'wall' | 'device' = 'wall';
  return {
    outputs: () => trialOutputs(device, trial),
    timeNs(count) {
      const onDevice =
        workload.wallClock || trial.after ? undefined : device.timeNs(() => enqueue(count));
      if (onDevice) clock = 'device';
      return onDevice ?? wallTimeNs(() => runToEnd(count));
    },
    clock: () => clock,
    gradientVariance: () => trial.gradientVariance?.(),
    stateBytes: () => trial.stateBytes?.() ?? 0,
  };
}

export function deviceContender(device: Device): Contender {
  return {
    info: device.info,
    device,
    routes: (workload, problem) => ({
      [device.info.variant]: () => deviceRunner(device, workload, problem),
    }),
    close: () => device.close(),
  };
}
