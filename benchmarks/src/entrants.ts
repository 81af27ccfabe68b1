// Decides who takes part in a run.
import { LowbitError } from '@lowbit/core';
import type { Catalog } from './config.ts';
import { probeBackends } from './devices.ts';
import type { Peer } from './peers/index.ts';
import { installPeers } from './peers/npm-packages.ts';
import { type Case, findWorkload } from './plan.ts';
import { deviceRecord, type Entrant } from './schedule.ts';
import { defaultLimitSeconds, Side } from './side.ts';

export interface EntrantOptions {
  /** By default, every backend that starts on real hardware, but for the reference. */
  backends?: readonly string[];
  /** By default, as many as the process may use. */
  threads?: readonly number[];
  onNote?: (note: string) => void;
}

/** Peers compile their kernels on first use. */
const peerLimitSeconds = 600;

/** Slower than the reference on a small board, so that only a hang meets the limit. */
const slowest = { opsPerSecond: 1e8, bytesPerSecond: 1e7 };

export function limitOf({ workloads }: Catalog, leastSeconds: number) {
  return (item?: Case) => {
    const workload = workloads.find(({ name }) => name === item?.workload);
    if (!item || !workload) return leastSeconds;
    const { ops, bytesMoved } = workload.cost(item.params);
    return leastSeconds + ops / slowest.opsPerSecond + bytesMoved / slowest.bytesPerSecond;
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
  if (leftOut.size > 0) {
    const list = [...leftOut].map(([backend, why]) => `${backend} (${why})`).join(', ');
    onNote?.(`Left out: ${list}. lowbit devices says more.`);
  }
  return [...entrants.values()];
}

/** The peers that do any of the cases, at each of the thread counts. A missing one keeps its rows. */
export async function peerEntrants(
  catalog: Catalog,
  peers: readonly Peer[],
  cases: readonly Case[],
  threadCounts: readonly number[],
  onNote?: (note: string) => void,
): Promise<Entrant[]> {
  const wanted = peers.filter(({ workloads }) =>
    cases.some(({ workload }) => workloads.includes(workload)),
  );
  if (wanted.length === 0) {
    const baselines = new Set(
      cases.flatMap(({ workload }) => findWorkload(catalog.workloads, workload).baseline ?? []),
    );
    onNote?.(
      `No peer does these workloads${baselines.size > 0 ? `; add ${[...baselines].join(' and ')} to compare with theirs` : ''}.`,
    );
  }
  if (wanted.some(({ fromNpm }) => fromNpm)) await installPeers(onNote);
  const entrants: Entrant[] = [];
  for (const threads of threadCounts) {
    const opening = wanted.map(async ({ name: backend, workloads }): Promise<Entrant> => {
      const contestant = new Side({
        backend,
        threads,
        limitSeconds: limitOf(catalog, peerLimitSeconds),
      });
      const opened = await contestant.open();
      await contestant.stop();
      if (opened.status === 'ok')
        return { contestant, workloads, device: deviceRecord(opened.info) };
      return {
        contestant,
        workloads,
        failure: opened,
        device: { backend, variant: '', threads, kind: 'hardware', name: '' },
      };
    });
    entrants.push(...(await Promise.all(opening)));
  }
  return entrants;
}
