// Chooses the peers of a run.
import { processorOf } from '@lowbit/reports/identity';
import { availableParallelism } from 'node:os';
import type { TargetOptions } from '../backend-targets.ts';
import type { Catalog } from '../config.ts';
import { type Case, findWorkload } from '../plan.ts';
import { deviceRecord, type Target } from '../target.ts';
import { ProcessWorker, timeLimitOf } from '../workers/process.ts';
import type { Peer } from './index.ts';
import { installPeers } from './npm-packages.ts';

/** Peers compile their kernels on first use. */
const peerLimitSeconds = 600;

/** Leaves its process running. Whatever keeps a peer from starting is no failure of the run. */
async function openPeer(
  catalog: Catalog,
  { name: backend, workloads }: Peer,
  threads: number,
  signal?: AbortSignal,
): Promise<Target> {
  const worker = new ProcessWorker({
    backend,
    threads,
    limitSeconds: timeLimitOf(catalog.workloads, peerLimitSeconds),
  });
  const stop = () => void worker.stop();
  signal?.addEventListener('abort', stop);
  const opened = signal?.aborted ? undefined : await worker.open();
  signal?.removeEventListener('abort', stop);
  if (opened?.status === 'ok')
    return { worker, workloads, keepsProcess: true, device: deviceRecord(opened.info) };
  await worker.stop();
  const reason = opened && !signal?.aborted ? opened.reason : 'it did not start in time';
  return {
    worker,
    workloads,
    failure: { status: 'unsupported', reason },
    device: { backend, variant: '', threads, kind: 'hardware', name: '' },
  };
}

const processorOfPeer = ({ name }: Peer) => processorOf({ backend: name });

/**
 * The peers that do any of the cases on a device that takes part; those on the CPU at each of the
 * thread counts. A missing one keeps its rows.
 */
export async function peerTargets(
  catalog: Catalog,
  peers: readonly Peer[],
  cases: readonly Case[],
  own: readonly Target[],
  options: TargetOptions,
): Promise<Target[]> {
  const { threads: named, onNote, signal } = options;
  const processors = new Set(own.map(({ device }) => processorOf(device)));
  const sharesDevice = (peer: Peer) => processors.has(processorOfPeer(peer));
  const wanted = peers
    .filter((peer) => peer.named || sharesDevice(peer))
    .filter(({ workloads }) => cases.some(({ workload }) => workloads.includes(workload)));
  if (wanted.length === 0) {
    const baselines = new Set(
      cases.flatMap(({ workload }) => findWorkload(catalog.workloads, workload).baseline ?? []),
    );
    for (const { workload } of cases) baselines.delete(workload);
    onNote?.(
      `No peer does these workloads on these devices${baselines.size > 0 ? `; add ${[...baselines].join(' and ')} to compare with theirs` : ''}.`,
    );
  }
  for (const peer of wanted.filter((peer) => !sharesDevice(peer)))
    onNote?.(`No backend runs on the device of ${peer.name}, so no row is compared with it.`);

  const installing = wanted.some(({ fromNpm }) => fromNpm) ? installPeers(options) : undefined;
  const onCpu = own.find(({ device }) => ['wasm', 'native'].includes(device.backend));
  const threadCounts = named ?? [onCpu?.device.threads ?? availableParallelism()];
  const targets: Target[] = [];
  for (const [index, threads] of threadCounts.entries()) {
    const opening = wanted
      // A GPU is one device at any thread count.
      .filter((peer) => index === 0 || processorOfPeer(peer) === 'cpu')
      .map(async (peer) => {
        if (peer.fromNpm) await installing;
        return openPeer(catalog, peer, processorOfPeer(peer) === 'cpu' ? threads : 1, signal);
      });
    targets.push(...(await Promise.all(opening)));
  }
  return targets;
}
