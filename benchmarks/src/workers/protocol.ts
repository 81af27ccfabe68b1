// What a `Worker` and its process say to each other. Everything can be cloned between threads.
import { type ErrorCode, type ErrorMetrics, LowbitError, messageOf } from '@lowbit/core';
import type { Cost } from '../workload.ts';

export interface Failure {
  status: 'wrong' | 'unsupported' | 'error';
  reason: string;
  code?: ErrorCode | 'unknown-workload';
}

export type Outcome<Success = unknown> = ({ status: 'ok' } & Success) | Failure;

/** A case whose outputs were right. */
export interface Checked extends Cost {
  variant: string;
  decomposed?: string[];
  libraries?: string[];
  stateBytes?: number;
  peakBytes?: number;
  launches?: number;
  driverCalls?: number;
  gradientVariance?: number;
  error: ErrorMetrics;
  realisticError?: ErrorMetrics;
  /** Of the outputs. A later process that gives the same needs no second check. */
  digest: string;
}

/** The counts of a GPU's work, or nothing. */
export function countsIn({ launches, driverCalls }: Pick<Checked, 'launches' | 'driverCalls'>) {
  return launches === undefined ? {} : { launches, driverCalls };
}

export interface Samples {
  samplesNs: number[];
  clock: 'wall' | 'device';
}

export interface WorkerSetup {
  /** A backend's name, or `peer:NAME`. */
  backend: string;
  threads?: number;
  /** The absolute path of a config file. */
  config?: string;
}

export interface Message {
  setup: WorkerSetup;
  request: string;
  args: unknown[];
}

/** How far a long request has come. */
export interface Progress {
  name: string;
  done: number;
  total: number;
}

export type Answer = { reply: Outcome } | { progress: Progress };

/** The link to one process or Web Worker. It takes one message at a time. */
export interface Channel {
  readonly pid?: number;
  send(message: Message, onProgress?: (progress: Progress) => void): Promise<Outcome>;
  hasExited?(): boolean;
  close(): unknown;
}

const limits: readonly ErrorCode[] = ['unsupported', 'unavailable', 'out-of-memory'];

export function failureOf(error: unknown): Failure {
  const code = error instanceof LowbitError ? error.code : undefined;
  const reason = messageOf(error)
    .trim()
    .replace(/\s*\n\s*/g, ' ');
  return { status: code && limits.includes(code) ? 'unsupported' : 'error', reason, code };
}
