import { messageOf } from '@lowbit/core';

/** What a worker needs in order to join the pool. */
export interface Crew {
  readonly module: WebAssembly.Module;
  readonly memory: WebAssembly.Memory;
  readonly importsFrom: string;
  readonly pool: number;
}

/**
 * A worker's whole program. It is text, so it needs no file that a bundler or CDN could misplace.
 * It posts null once it is ready, and the reason if it fails.
 */
const program = `
const port = globalThis.process?.getBuiltinModule('node:worker_threads').parentPort ?? self;
port.onmessage = ({ data: { module, memory, importsFrom, pool, index } }) => {
  let working;
  try {
    const imports = { [importsFrom]: { memory, __wbindgen_init_externref_table() {} } };
    const { exports } = new WebAssembly.Instance(module, imports);
    exports.__wbindgen_start();
    port.postMessage(null);
    working = exports;
    working.work(pool, index);
  } catch (error) {
    port.postMessage(String(error));
    working?.abandon(pool);
  }
};`;

interface Thread {
  postMessage(message: Crew & { index: number }): void;
  terminate(): unknown;
  unref?(): void;
}

type Report = (failure: string | null) => void;

function startThread(report: Report): Thread {
  const node = globalThis.process?.getBuiltinModule?.('node:worker_threads');
  if (node) {
    // The parent's loaders and flags, such as --input-type, are not for this program.
    return new node.Worker(program, { eval: true, execArgv: [], env: {} })
      .on('message', report)
      .on('error', (error) => report(messageOf(error)))
      .on('exit', (code) => report(`it exited with code ${code}`));
  }
  const url = URL.createObjectURL(new Blob([program], { type: 'text/javascript' }));
  const worker = new Worker(url);
  const settle: Report = (failure) => {
    URL.revokeObjectURL(url);
    report(failure);
  };
  worker.onmessage = ({ data }: MessageEvent<string | null>) => settle(data);
  worker.onerror = ({ message }) => settle(message || 'the page does not allow workers from blob:');
  return worker;
}

/** Whether memory can be sent to workers. A page must be cross-origin isolated for it. */
export function canShareMemory(): boolean {
  const hasWorkers = typeof Worker === 'function' || !!globalThis.process?.getBuiltinModule;
  return (
    hasWorkers &&
    typeof SharedArrayBuffer === 'function' &&
    globalThis.crossOriginIsolated !== false
  );
}

/** A browser's main thread may not block. */
export function canSleep(): boolean {
  try {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 1, 0);
    return true;
  } catch {
    return false;
  }
}

/** The threads of one device. Once started, they never keep Node alive. */
export class Workers {
  readonly #threads: Thread[] = [];
  #ended = false;

  /** Resolves when all have joined the pool. `onLoss` hears of one that fails after that. */
  async start(crew: Crew, count: number, onLoss: (reason: string) => void): Promise<void> {
    const join = (index: number) =>
      new Promise<void>((resolve, reject) => {
        const thread = startThread((failure) => {
          if (this.#ended) return;
          if (failure === null) {
            thread.unref?.();
            resolve();
          } else {
            reject(new Error(`a worker did not start: ${failure}`));
            onLoss(failure);
          }
        });
        this.#threads.push(thread);
        thread.postMessage({ ...crew, index });
      });
    await Promise.all(Array.from({ length: count }, (_, i) => join(i + 1)));
  }

  async end(): Promise<void> {
    this.#ended = true;
    await Promise.all(this.#threads.splice(0).map((thread) => thread.terminate()));
  }
}
