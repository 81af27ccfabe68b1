// The time that a run was given.

/** Kept back for stopping the processes and writing the report. */
const maxReserveMs = 2000;

/** Below this, sharing out the time that is left would only cut every step short. */
const leastShareMs = 10_000;

/** A run with no budget may grow by this share, or by this long, to narrow its intervals. */
const spare = { share: 0.1, leastMs: 5000 };

export class Budget {
  readonly #start = performance.now();
  readonly #lengthMs: number;

  /** With no `seconds` it never ends. */
  constructor(seconds = Infinity) {
    this.#lengthMs = 1000 * seconds - Math.min(maxReserveMs, 100 * seconds);
  }

  get leftMs(): number {
    return Math.max(0, this.#start + this.#lengthMs - performance.now());
  }

  /** The time for work that only improves on results that are complete. */
  get spareMs(): number {
    if (this.#lengthMs < Infinity) return this.leftMs;
    return Math.max(spare.leastMs, spare.share * (performance.now() - this.#start));
  }

  /** From 0 to 1. */
  get spent(): number {
    return Math.min(1, (performance.now() - this.#start) / this.#lengthMs);
  }

  /** The most that one step may take, so that a very slow one leaves time for the others. */
  get shareMs(): number {
    return Math.min(this.leftMs, Math.max(this.leftMs / 3, leastShareMs));
  }
}

/** Runs `work` with a signal that aborts when `outer` does, or after `ms`. */
export async function withTimeLimit<T>(
  ms: number,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  outer?.throwIfAborted();
  const stopper = new AbortController();
  const stop = () => stopper.abort();
  const timer = ms < 2 ** 31 ? setTimeout(stop, ms) : undefined;
  outer?.addEventListener('abort', stop);
  try {
    return await work(stopper.signal);
  } finally {
    clearTimeout(timer);
    outer?.removeEventListener('abort', stop);
  }
}
