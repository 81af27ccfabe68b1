// Chooses the backends of a run.
import { LowbitError } from '@lowbit/core';
import type { Catalog } from './config.ts';
import { probeBackends } from './devices.ts';
import { gpuBackends } from './machine.ts';
import { deviceRecord, type Target } from './target.ts';
import { functionBackend, functionDevice } from './user/plain-functions.ts';
import { ProcessWorker, timeLimitOf } from './workers/process.ts';

export interface TargetOptions {
  /** By default, every backend that starts on real hardware, but for the reference. */
  backends?: readonly string[];
  /** By default, as many as the process may use. */
  threads?: readonly number[];
  /** With no backends named, leaves the CPU's out if a GPU starts. */
  prefersGpu?: boolean;
  onNote?: (note: string) => void;
  /** Ends the wait for peers that are slow to install or start. */
  signal?: AbortSignal;
}

export async function backendTargets(
  catalog: Catalog,
  options: TargetOptions,
): Promise<Target<ProcessWorker>[]> {
  const { backends: named, threads: threadCounts = [undefined], onNote } = options;
  const targets = new Map<string, Target<ProcessWorker>>();
  const leftOut = new Map<string, string>();
  for (const threads of threadCounts) {
    for (const probe of await probeBackends(catalog, named, threads)) {
      const { backend } = probe;
      if (!named && backend === 'reference') continue;
      if (probe.status !== 'ok') leftOut.set(backend, 'does not start');
      else if (!named && probe.info.kind !== 'hardware') leftOut.set(backend, probe.info.kind);
      else {
        const worker = new ProcessWorker({
          backend,
          threads,
          config: catalog.path,
          limitSeconds: timeLimitOf(catalog.workloads),
        });
        // A GPU is one device at any thread count.
        targets.set(`${backend} ${probe.info.threads}`, {
          worker,
          device: { ...deviceRecord(probe.info), backend },
        });
      }
    }
  }
  if (targets.size === 0)
    throw new LowbitError('unavailable', 'no backend starts here; lowbit devices says why');
  const isGpu = ({ device }: Target) => gpuBackends.includes(device.backend);
  if (!named && options.prefersGpu && [...targets.values()].some(isGpu)) {
    for (const [key, target] of targets) {
      if (isGpu(target)) continue;
      targets.delete(key);
      leftOut.set(target.device.backend, 'not a GPU');
    }
  }
  if (leftOut.size > 0) {
    const list = [...leftOut].map(([backend, why]) => `${backend} (${why})`).join(', ');
    onNote?.(`Left out: ${list}. lowbit devices says more.`);
  }
  return [...targets.values()];
}

/** The one target of the config file's plain functions. */
export function functionTarget({ path, functions = {} }: Catalog): Target<ProcessWorker> {
  return {
    worker: new ProcessWorker({ backend: functionBackend, config: path }),
    device: deviceRecord(functionDevice),
    workloads: Object.keys(functions),
    exclusive: true,
  };
}
