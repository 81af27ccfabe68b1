// A backend or peer as the scheduler sees it, wherever it runs. No call throws.
import {
  type DeviceInfo,
  type ErrorCode,
  type ErrorMetrics,
  LowbitError,
  messageOf,
} from '@lowbit/core';
import type { Case } from './plan.ts';
import type { Cost } from './workload.ts';

export interface Failure {
  status: 'wrong' | 'unsupported' | 'error';
  reason: string;
  code?: ErrorCode | 'unknown-workload';
}

export type Outcome<Success = unknown> = ({ status: 'ok' } & Success) | Failure;

/** A case whose outputs were right. */
export interface Checked extends Cost {
  variant: string;
  arithmetic?: string;
  decomposed?: string[];
  stateBytes?: number;
  gradientVariance?: number;
  error: ErrorMetrics;
  /** Of the outputs. A later process that gives the same needs no second check. */
  digest: string;
}

export interface Samples {
  samplesNs: number[];
  clock: 'wall' | 'device';
}

export interface Contestant {
  open(): Promise<Outcome<{ info: DeviceInfo }>>;
  /** Runs the case once and checks it. `earlier` is what another process found for it. */
  prepare(item: Case, earlier?: Checked): Promise<Outcome<Checked>>;
  /** Times the case for about `ms`, preparing it and warming it up first if need be. */
  sample(item: Case, ms: number): Promise<Outcome<Samples>>;
  /** Runs a prepared case `count` times, for a measurement that is taken from outside. */
  repeat?(item: Case, count: number): Promise<Outcome>;
  /** Resolves when its threads have stopped spinning, so that another can be timed. */
  settle(): Promise<unknown>;
  /** Frees its cases and keeps its process. Only a peer can free all that a case held. */
  release?(): Promise<unknown>;
  /** Releases everything. The next call starts afresh. */
  stop(): Promise<unknown>;
}

const limits: readonly ErrorCode[] = ['unsupported', 'unavailable', 'out-of-memory'];

export function failureOf(error: unknown): Failure {
  const code = error instanceof LowbitError ? error.code : undefined;
  const reason = messageOf(error)
    .trim()
    .replace(/\s*\n\s*/g, ' ');
  return { status: code && limits.includes(code) ? 'unsupported' : 'error', reason, code };
}
