// Decides which peers take part in a run.
import { availableParallelism } from 'node:os';
import type { Catalog } from '../config.ts';
import { type EntrantOptions, limitOf } from '../entrants.ts';
import { type Case, findWorkload } from '../plan.ts';
import { deviceRecord, type Entrant } from '../schedule.ts';
import { Side } from '../side.ts';
import type { Peer } from './index.ts';
import { installPeers } from './npm-packages.ts';

/** Peers compile their kernels on first use. */
const peerLimitSeconds = 600;

/** The peers that do any of the cases, at each of the thread counts. A missing one keeps its rows. */
export async function peerEntrants(
  catalog: Catalog,
  peers: readonly Peer[],
  cases: readonly Case[],
  own: readonly Entrant[],
  { threads: named, onNote }: EntrantOptions,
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
  const onCpu = own.find(({ device }) => ['wasm', 'native'].includes(device.backend));
  const threadCounts = named ?? [onCpu?.device.threads ?? availableParallelism()];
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
