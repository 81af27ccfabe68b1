// One backend or peer in a child process, so that its crash or hang costs one request.
import type { KernelSpec } from '@lowbit/core';
import { type ChildProcess, fork } from 'node:child_process';
import type { Checked, Contestant, Failure, Outcome, Samples } from './contestant.ts';
import type { PlanRequest } from './gate/side-plan.ts';
import { packageRoot, workerPath } from './locations.ts';
import { type Case, caseKey } from './plan.ts';
import { settings } from './settings.ts';
import type { Handlers } from './worker.ts';

export interface WorkerSetup {
  /** A backend's name, or `peer:NAME`. */
  backend: string;
  threads?: number;
  /** The absolute path of a config file. */
  config?: string;
}

export interface SideOptions extends WorkerSetup {
  /** A built checkout or an installed package. By default, this one. */
  root?: string;
  /** The time limit of a request; that of a case may grow with its size. */
  limitSeconds?: (item?: Case) => number;
}

export interface VerifyProgress {
  name: string;
  done: number;
  total: number;
}

type Reply<Request extends keyof Handlers> = Awaited<ReturnType<Handlers[Request]>> | Failure;

interface Running {
  child: ChildProcess;
  /** Resolves with the cause when the process has ended. */
  ended: Promise<string>;
  /** The keys of the cases that it holds. */
  prepared: Set<string>;
}

export const defaultLimitSeconds = 60;

/** WebAssembly is optimized at each function's first call, so no sample runs baseline code. */
const engineFlags = ['--no-liftoff', '--wasm-lazy-compilation'];

/** The line of a dead process's output that most likely says why. */
function lastWords(output: string): string {
  const lines = output
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  const line = lines.findLast((text) => /^\S*(error|fatal)\b|panicked/i.test(text)) ?? lines.at(-1);
  return line ? `: ${line.slice(0, 200)}` : '';
}

export class Side implements Contestant {
  #running?: Running;
  readonly #checked = new Map<string, Checked>();
  readonly #fixedLimitSeconds = settings.timeoutSeconds();

  constructor(private readonly options: SideOptions) {}

  /** Of the process that is running now, if one is. */
  get pid(): number | undefined {
    return this.#running?.child.pid;
  }

  open() {
    return this.#request('open', []);
  }

  async prepare(item: Case, earlier = this.#checked.get(caseKey(item))): Promise<Outcome<Checked>> {
    const key = caseKey(item);
    const outcome = await this.#request('prepare', [item, earlier], item);
    if (outcome.status === 'ok') {
      this.#checked.set(key, outcome);
      this.#running?.prepared.add(key);
    }
    return outcome;
  }

  async sample(item: Case, ms: number): Promise<Outcome<Samples>> {
    if (!this.#running?.prepared.has(caseKey(item))) {
      const prepared = await this.prepare(item);
      if (prepared.status !== 'ok') return prepared;
    }
    return this.#request('sample', [item, ms], item);
  }

  repeat(item: Case, count: number): Promise<Outcome> {
    return this.#request('repeat', [item, count], item);
  }

  async settle(): Promise<void> {
    if (this.#running) await this.#request('settle', []);
  }

  async release(): Promise<void> {
    if (!this.#running) return;
    this.#running.prepared.clear();
    await this.#request('release', []);
  }

  /** Whether the device has room for all these buffers at once. */
  hold(bufferBytes: number[]) {
    return this.#request('hold', [bufferBytes]);
  }

  /** The cases that this side's build makes of a request. */
  plan(request: PlanRequest) {
    return this.#request('plan', [request]);
  }

  supports(kernels: KernelSpec[]) {
    return this.#request('supports', [kernels]);
  }

  /** Runs the conformance suite. The time limit holds for each of its cases. */
  verify(onProgress: (progress: VerifyProgress) => void) {
    return this.#request('verify', [], undefined, onProgress);
  }

  async stop(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    running?.child.kill('SIGKILL');
    await running?.ended;
  }

  #start(): Running {
    const { backend, threads, config, root = packageRoot } = this.options;
    const child = fork(workerPath(root), [JSON.stringify({ backend, threads, config })], {
      execArgv: engineFlags,
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream?.on('data', (chunk) => (output = (output + String(chunk)).slice(-4000)));
    }
    const ended = new Promise<string>((resolve) => {
      child.on('error', (error) => resolve(`its process failed: ${error.message}`));
      child.once('exit', (code, signal) => {
        if (this.#running?.child === child) this.#running = undefined;
        const report = () =>
          resolve(`its process crashed with ${signal ?? `exit code ${code}`}${lastWords(output)}`);
        // Its own children may keep the pipes open, so the last output is awaited only briefly.
        const timer = setTimeout(report, 200);
        child.once('close', () => (clearTimeout(timer), report()));
      });
    });
    return { child, ended, prepared: new Set() };
  }

  async #request<Request extends keyof Handlers>(
    request: Request,
    args: Parameters<Handlers[Request]>,
    item?: Case,
    onProgress?: (progress: VerifyProgress) => void,
  ): Promise<Reply<Request>> {
    const { child, ended } = (this.#running ??= this.#start());
    const seconds =
      this.#fixedLimitSeconds ??
      Math.ceil(this.options.limitSeconds?.(item) ?? defaultLimitSeconds);
    let timer: NodeJS.Timeout | undefined;
    const reply = await new Promise<Reply<Request>>((resolve) => {
      const fail = (reason: string) => resolve({ status: 'error', reason });
      timer = setTimeout(
        () => fail(`no answer within ${seconds} s; LOWBIT_TIMEOUT_SECONDS sets the limit`),
        Math.min(1000 * seconds, 2 ** 31 - 1),
      );
      void ended.then(fail);
      child.on('message', (message: { reply: Reply<Request> } | { progress: VerifyProgress }) => {
        if ('reply' in message) return resolve(message.reply);
        timer?.refresh();
        onProgress?.(message.progress);
      });
      // A failure to send shows as the end of the process.
      child.send({ request, args }, () => undefined);
    });
    clearTimeout(timer);
    child.removeAllListeners('message');
    // After an error the device may be lost or half-way through its work: the next row gets a new one.
    if (reply.status === 'error' || (reply.status !== 'ok' && reply.code === 'out-of-memory'))
      await this.stop();
    return reply;
  }
}
