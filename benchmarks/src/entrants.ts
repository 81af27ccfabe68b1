// Decides who takes part in a run.
import { LowbitError } from '@lowbit/core';
import type { Catalog } from './config.ts';
import { probeBackends } from './devices.ts';
import { gpuBackends } from './machine.ts';
import type { Case } from './plan.ts';
import { deviceRecord, type Entrant } from './schedule.ts';
import { defaultLimitSeconds, Side } from './side.ts';

export interface EntrantOptions {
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

/** Slower than the reference on a small board, so that only a hang meets the limit. */
const slowest = { opsPerSecond: 1e8, bytesPerSecond: 1e7 };

export function limitOf({ workloads }: Catalog, leastSeconds: number) {
  return (item?: Case) => {
    const workload = workloads.find(({ name }) => name === item?.workload);
    if (!item || !workload) return leastSeconds;
    try {
      const { ops, bytesMoved } = workload.cost(item.params);
      return leastSeconds + ops / slowest.opsPerSecond + bytesMoved / slowest.bytesPerSecond;
    } catch {
      // The row itself meets the fault, and reports it.
      return leastSeconds;
    }
  };
}

export async function backendEntrants(
  catalog: Catalog,
  options: EntrantOptions,
): Promise<(Entrant & { contestant: Side })[]> {
  const { backends: named, threads: threadCounts = [undefined], onNote } = options;
  const entrants = new Map<string, Entrant & { contestant: Side }>();
  const leftOut = new Map<string, string>();
  for (const threads of threadCounts) {
    for (const probe of await probeBackends(catalog, named, threads)) {
      const { backend } = probe;
      if (!named && backend === 'reference') continue;
      if (probe.status !== 'ok') leftOut.set(backend, 'does not start');
      else if (!named && probe.info.kind !== 'hardware') leftOut.set(backend, probe.info.kind);
      else {
        const contestant = new Side({
          backend,
          threads,
          config: catalog.path,
          limitSeconds: limitOf(catalog, defaultLimitSeconds),
        });
        // A GPU is one device at any thread count.
        entrants.set(`${backend} ${probe.info.threads}`, {
          contestant,
          device: { ...deviceRecord(probe.info), backend },
        });
      }
    }
  }
  if (entrants.size === 0)
    throw new LowbitError('unavailable', 'no backend starts here; lowbit devices says why');
  const isGpu = ({ device }: Entrant) => gpuBackends.includes(device.backend);
  if (!named && options.prefersGpu && [...entrants.values()].some(isGpu)) {
    for (const [key, entrant] of entrants) {
      if (isGpu(entrant)) continue;
      entrants.delete(key);
      leftOut.set(entrant.device.backend, 'not a GPU');
    }
  }
  if (leftOut.size > 0) {
    const list = [...leftOut].map(([backend, why]) => `${backend} (${why})`).join(', ');
    onNote?.(`Left out: ${list}. lowbit devices says more.`);
  }
  return [...entrants.values()];
}
