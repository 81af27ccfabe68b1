// Runs each job of `lowbit advise` in a new process. Its peak memory is then its own, and a crash or a
// hang costs nothing else.
import { settings } from '@lowbit/benchmarks/settings';
import { errorLine } from '@lowbit/benchmarks/workers/process';
import { type ErrorCode, LowbitError } from '@lowbit/core';
import type { LoadProgress } from '@lowbit/models';
import type { Jobs, RunJob } from '@lowbit/tasks/advise/jobs';
import { fork } from 'node:child_process';

export interface Order {
  backend: string;
  threads?: number;
  name: keyof Jobs;
  args: unknown[];
}

export type Message =
  { progress: LoadProgress } | { result: unknown } | { code: ErrorCode; reason: string };

export interface ChildOptions {
  threads?: number;
  /** A job that is silent for so long is taken to hang. LOWBIT_TIMEOUT_SECONDS replaces it. */
  limitSeconds: number;
  onProgress(progress: LoadProgress): void;
}

function runOrder(order: Order, options: ChildOptions): Promise<unknown> {
  const limitSeconds = settings.timeoutSeconds() ?? options.limitSeconds;
  const child = fork(new URL('./advise-worker.js', import.meta.url), {
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  const kill = () => child.kill('SIGKILL');
  let outcome: Exclude<Message, { progress: unknown }> | undefined;
  const end = (message: typeof outcome) => {
    outcome ??= message;
    kill();
  };
  const timer = setTimeout(
    () => end({ code: 'device-failure', reason: `no answer in ${limitSeconds} s` }),
    1e3 * limitSeconds,
  );
  let output = '';
  process.once('exit', kill);
  child.stderr?.on('data', (chunk) => (output = (output + String(chunk)).slice(-4000)));
  child.on('error', ({ message }) => end({ code: 'device-failure', reason: message }));
  child.on('message', (message: Message) => {
    if (!('progress' in message)) return end(message);
    timer.refresh();
    options.onProgress(message.progress);
  });
  // A failure to send shows as the end of the process.
  child.send(order, () => undefined);
  // The next job starts only when this one's memory is free.
  return new Promise((resolve, reject) =>
    child.once('close', (code, signal) => {
      clearTimeout(timer);
      process.off('exit', kill);
      if (outcome && 'result' in outcome) return resolve(outcome.result);
      const hint = signal === 'SIGKILL' ? ', perhaps for lack of memory' : errorLine(output);
      const crash = `its process crashed with ${signal ?? `exit code ${code}`}${hint}`;
      reject(new LowbitError(outcome?.code ?? 'device-failure', outcome?.reason ?? crash));
    }),
  );
}

export const inChild = (options: ChildOptions) =>
  ((backend, name, ...args) =>
    runOrder({ backend, threads: options.threads, name, args }, options)) as RunJob;
