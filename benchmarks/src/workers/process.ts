import type { KernelSpec } from '@lowbit/core';
import { fork } from 'node:child_process';
import type { PlanRequest } from '../gate/build-plan.ts';
import { packageRoot, workerPath } from '../locations.ts';
import type { Case } from '../plan.ts';
import { settings } from '../settings.ts';
import type { Handlers } from '../worker.ts';
import type { Workload } from '../workload.ts';
import { Worker, type WorkerOptions } from './client.ts';
import type { Answer, Channel, Progress, WorkerSetup } from './protocol.ts';

export interface ProcessOptions extends Omit<WorkerOptions, 'connect'> {
  /** A built checkout or an installed package. By default, this one. */
  root?: string;
}

/** Slower than the reference on a small board, so that only a hang meets the limit. */
const slowest = { opsPerSecond: 1e8, bytesPerSecond: 1e7 };

/** A request's time limit: LOWBIT_TIMEOUT_SECONDS, or else one that grows with a case of `workloads`. */
export function timeLimitOf(workloads: readonly Workload[], leastSeconds = 60) {
  const fixedSeconds = settings.timeoutSeconds();
  const workSeconds = (item?: Case) => {
    const workload = workloads.find(({ name }) => name === item?.workload);
    if (!item || !workload) return 0;
    try {
      const { ops, bytesMoved } = workload.cost(item.params);
      return ops / slowest.opsPerSecond + bytesMoved / slowest.bytesPerSecond;
    } catch {
      // The worker meets the same error, and reports it in the row.
      return 0;
    }
  };
  return (item?: Case) => fixedSeconds ?? Math.ceil(leastSeconds + workSeconds(item));
}

/** WebAssembly is optimized at each function's first call, so no sample runs baseline code. */
const engineFlags = ['--no-liftoff', '--wasm-lazy-compilation'];

/** The line of a crashed process's output that most likely says why. */
export function errorLine(output: string): string {
  const lines = output
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  const line = lines.findLast((text) => /^\S*(error|fatal)\b|panicked/i.test(text)) ?? lines.at(-1);
  return line ? `: ${line.slice(0, 200)}` : '';
}

/** Every build, old or new, takes its setup as its argument, and `{ request, args }` as messages. */
function processChannel(root: string, { backend, threads, config }: WorkerSetup): Channel {
  const child = fork(workerPath(root), [JSON.stringify({ backend, threads, config })], {
    execArgv: engineFlags,
    serialization: 'advanced',
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream?.on('data', (chunk) => (output = (output + String(chunk)).slice(-4000)));
  }
  let hasExited = false;
  const ended = new Promise<string>((resolve) => {
    child.on('error', (error) => resolve(`its process failed: ${error.message}`));
    child.once('exit', (code, signal) => {
      hasExited = true;
      const report = () =>
        resolve(`its process crashed with ${signal ?? `exit code ${code}`}${errorLine(output)}`);
      // Its own children may keep the pipes open, so the last output is awaited only briefly.
      const timer = setTimeout(report, 200);
      child.once('close', () => (clearTimeout(timer), report()));
    });
  });
  return {
    pid: child.pid,
    hasExited: () => hasExited,
    send: ({ request, args }, onProgress) =>
      new Promise((resolve) => {
        void ended.then((reason) => resolve({ status: 'error', reason }));
        child.removeAllListeners('message');
        child.on('message', (answer: Answer) =>
          'reply' in answer ? resolve(answer.reply) : onProgress?.(answer.progress),
        );
        // A failure to send shows as the end of the process.
        child.send({ request, args }, () => undefined);
      }),
    close: () => (child.kill('SIGKILL'), ended),
  };
}

/** A worker in a child process of Node. */
export class ProcessWorker extends Worker {
  constructor({ root = packageRoot, limitSeconds = timeLimitOf([]), ...setup }: ProcessOptions) {
    super({ ...setup, limitSeconds, connect: () => processChannel(root, setup) });
  }

  /** Of the process that is running now, if one is. */
  get pid(): number | undefined {
    return this.connection?.channel.pid;
  }

  async settle(): Promise<void> {
    if (this.connection) await this.#call('settle', []);
  }

  override repeat(item: Case, count: number) {
    return this.#call('repeat', [item, count], item);
  }

  override async release(): Promise<void> {
    if (!this.connection) return;
    this.connection.prepared.clear();
    await this.#call('release', []);
  }

  /** Whether the device has room for all these buffers at once. */
  hold(bufferBytes: number[]) {
    return this.#call('hold', [bufferBytes]);
  }

  /** The cases that this worker's build makes of a request. */
  plan(request: PlanRequest) {
    return this.#call('plan', [request]);
  }

  supports(kernels: KernelSpec[]) {
    return this.#call('supports', [kernels]);
  }

  /** Runs the conformance suite. The time limit holds for each of its cases. */
  verify(onProgress: (progress: Progress) => void) {
    return this.#call('verify', [], undefined, onProgress);
  }

  /** A request with the types of its handler. */
  #call<Name extends keyof Handlers>(
    name: Name,
    args: Parameters<Handlers[Name]>,
    item?: Case,
    onProgress?: (progress: Progress) => void,
  ) {
    return this.request(name, args, item, onProgress) as ReturnType<Handlers[Name]>;
  }
}
