import type { DeviceInfo } from '@lowbit/core';
import { type Case, caseKey } from '../plan.ts';
import {
  type Channel,
  type Checked,
  failureOf,
  type Outcome,
  type Progress,
  type Samples,
  type WorkerSetup,
} from './protocol.ts';

export interface WorkerOptions extends WorkerSetup {
  /** Starts the process. It is called at the first request, and again after a stop or a crash. */
  connect(): Channel;
  /** The time limit of a request, which progress renews. By default there is none. */
  limitSeconds?(item?: Case): number;
}

interface Connection {
  channel: Channel;
  /** The keys of the cases that the process holds. */
  prepared: Set<string>;
  /** Fails the pending request. */
  fail?(reason: string): void;
}

/**
 * Runs a target's cases in another process, or in a browser's Web Worker, so that a crash or a hang
 * fails only one request. No call throws. `WorkerServer` is the other end.
 */
export abstract class Worker {
  #connection?: Connection;
  readonly #checked = new Map<string, Checked>();

  constructor(private readonly options: WorkerOptions) {}

  open(): Promise<Outcome<{ info: DeviceInfo }>> {
    return this.request('open', []);
  }

  /** Runs the case once and checks it. `earlier` is what another process found for it. */
  async prepare(item: Case, earlier = this.#checked.get(caseKey(item))): Promise<Outcome<Checked>> {
    const outcome = await this.request<Checked>('prepare', [item, earlier], item);
    if (outcome.status === 'ok') {
      this.#checked.set(caseKey(item), outcome);
      this.connection?.prepared.add(caseKey(item));
    }
    return outcome;
  }

  /** Times the case for about `ms`, preparing it and warming it up first if need be. */
  async sample(item: Case, ms: number): Promise<Outcome<Samples>> {
    if (!this.connection?.prepared.has(caseKey(item))) {
      const prepared = await this.prepare(item);
      if (prepared.status !== 'ok') return prepared;
    }
    return this.request('sample', [item, ms], item);
  }

  /** Resolves when its threads have stopped spinning, so that another worker can be timed. */
  abstract settle(): Promise<void>;

  /** Runs a prepared case `count` times, for an energy meter. */
  repeat?(item: Case, count: number): Promise<Outcome>;

  /** Frees its cases and keeps its process. Only a peer can free all that a case held. */
  release?(): Promise<void>;

  /** Ends the process. The next request starts a new one. */
  async stop(): Promise<void> {
    const { connection } = this;
    this.#connection = undefined;
    connection?.fail?.('it was stopped');
    await connection?.channel.close();
  }

  /** Undefined unless a process is running. */
  protected get connection(): Connection | undefined {
    return this.#connection?.channel.hasExited?.() ? undefined : this.#connection;
  }

  protected async request<Success>(
    request: string,
    args: unknown[],
    item?: Case,
    onProgress?: (progress: Progress) => void,
  ): Promise<Outcome<Success>> {
    const { backend, threads, config, connect, limitSeconds } = this.options;
    const connection: Connection = this.connection ?? { channel: connect(), prepared: new Set() };
    this.#connection = connection;
    const seconds = limitSeconds?.(item);
    let timer: ReturnType<typeof setTimeout> | undefined;
    const reply = await new Promise<Outcome>((resolve) => {
      const fail = (connection.fail = (reason: string) => resolve({ status: 'error', reason }));
      const renewLimit = () => {
        clearTimeout(timer);
        if (seconds === undefined) return;
        const reason = `no answer within ${seconds} s; LOWBIT_TIMEOUT_SECONDS sets the limit`;
        timer = setTimeout(() => fail(reason), Math.min(1000 * seconds, 2 ** 31 - 1));
      };
      renewLimit();
      connection.channel
        .send({ setup: { backend, threads, config }, request, args }, (progress) => {
          if (this.#connection === connection) renewLimit();
          onProgress?.(progress);
        })
        .then(resolve, (error) => resolve(failureOf(error)));
    });
    clearTimeout(timer);
    // After an error the device may be lost or still busy, so the next request gets a new process.
    if (reply.status === 'error' || (reply.status !== 'ok' && reply.code === 'out-of-memory'))
      await this.stop();
    return reply as Outcome<Success>;
  }
}
