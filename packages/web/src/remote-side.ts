import {
  type Checked,
  type Contestant,
  failureOf,
  type Outcome,
  type Samples,
} from '@lowbit/benchmarks/contestant';
import { type Case, caseKey } from '@lowbit/benchmarks/plan';
import type { Channel, Requests, Setup } from './protocol.ts';

export interface RemoteOptions extends Setup {
  connect(): Channel;
  /** The time limit of a request, which progress renews. By default there is none. */
  limitSeconds?(item?: Case): number;
}

interface Running {
  channel: Channel;
  /** The keys of the cases that it holds. */
  prepared: Set<string>;
  /** Ends the request that is under way. */
  fail?(reason: string): void;
}

/** A backend in a browser's worker, so that its crash or hang costs one request. */
export class RemoteSide implements Contestant {
  #running?: Running;
  readonly #checked = new Map<string, Checked>();

  constructor(private readonly options: RemoteOptions) {}

  open() {
    return this.#request('open', []);
  }

  async prepare(item: Case): Promise<Outcome<Checked>> {
    const key = caseKey(item);
    const outcome = await this.#request('prepare', [item, this.#checked.get(key)], item);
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

  verify(pattern = '', onProgress?: (share: number) => void) {
    return this.#request('verify', [pattern], undefined, onProgress);
  }

  /** A browser does not show whether threads still spin, so they are given time to fall asleep. */
  settle(): Promise<void> {
    return new Promise((resolve) => setTimeout(resolve, 10));
  }

  async stop(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    running?.fail?.('it was stopped');
    await running?.channel.close();
  }

  async #request<Name extends keyof Requests>(
    request: Name,
    args: Parameters<Requests[Name]>,
    item?: Case,
    onProgress?: (share: number) => void,
  ): Promise<Awaited<ReturnType<Requests[Name]>>> {
    const { backend, threads, connect, limitSeconds } = this.options;
    const running: Running = (this.#running ??= { channel: connect(), prepared: new Set() });
    const seconds = limitSeconds?.(item);
    let timer: ReturnType<typeof setTimeout> | undefined;
    const reply = await new Promise<Outcome>((resolve) => {
      const fail = (running.fail = (reason: string) => resolve({ status: 'error', reason }));
      const renewLimit = () => {
        clearTimeout(timer);
        if (seconds === undefined) return;
        const reason = `no answer within ${seconds} s; LOWBIT_TIMEOUT_SECONDS sets the limit`;
        timer = setTimeout(() => fail(reason), Math.min(1000 * seconds, 2 ** 31 - 1));
      };
      renewLimit();
      running.channel
        .send({ setup: { backend, threads }, request, args }, (share) => {
          renewLimit();
          onProgress?.(share);
        })
        .then(resolve, (error) => resolve(failureOf(error)));
    });
    clearTimeout(timer);
    // After an error the device may be lost or half-way through its work: the next row gets a new one.
    const broken =
      reply.status === 'error' || (reply.status !== 'ok' && reply.code === 'out-of-memory');
    if (broken) await this.stop();
    return reply as Awaited<ReturnType<Requests[Name]>>;
  }
}
