// What is said to the worker that runs one backend. Everything can be cloned between threads.
import type { Checked, Outcome, Samples } from '@lowbit/benchmarks/contestant';
import type { Case } from '@lowbit/benchmarks/plan';
import type { ConformanceReport } from '@lowbit/conformance';
import type { DeviceInfo } from '@lowbit/core';

/** The backends that are measured unless others are named. */
export const browserBackends = ['wasm', 'webgpu'];

export interface Setup {
  backend: string;
  threads?: number;
}

export interface Requests {
  open(): Promise<Outcome<{ info: DeviceInfo }>>;
  prepare(item: Case, earlier?: Checked): Promise<Outcome<Checked>>;
  sample(item: Case, ms: number): Promise<Outcome<Samples>>;
  /** Runs the conformance cases whose names match this regular expression. */
  verify(pattern: string): Promise<Outcome<ConformanceReport>>;
}

export interface Message {
  setup: Setup;
  request: keyof Requests;
  args: unknown[];
}

/** A reply, or the share of a long request that is done. */
export type Answer = { reply: Outcome } | { progress: number };

/** One worker. It takes one message at a time. */
export interface Channel {
  send(message: Message, onProgress?: (share: number) => void): Promise<Outcome>;
  close(): unknown;
}

/** Where the server of `bench --browser` offers a workload's tensors from `--input`. */
export const inputsPath = (workload: string) => `inputs/${encodeURIComponent(workload)}`;
