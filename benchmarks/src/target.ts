import type { DeviceInfo } from '@lowbit/core';
import type { DeviceRecord } from '@lowbit/reports';
import type { Worker } from './workers/client.ts';
import type { Failure } from './workers/protocol.ts';

/** What cases are measured on: a backend or a peer, at one thread count. */
export interface Target<W extends Worker = Worker> {
  worker: W;
  device: DeviceRecord;
  /** The workloads that it supports. By default, all. */
  workloads?: readonly string[];
  /** No other target runs its workloads. */
  exclusive?: boolean;
  /** Why it cannot start. Each of its rows then says so. */
  failure?: Failure;
  /** Reuses its process from one group of cases to the next, as it is slow to start. */
  keepsProcess?: boolean;
}

export function deviceRecord(info: DeviceInfo): DeviceRecord {
  const { backend, variant, threads, kind, name, details } = info;
  return { backend, variant, threads, kind, name, details };
}
