import { onTestFinished, vi } from 'vitest';

export interface Timing {
  /** Added to every wait. */
  latencyMs?: number;
  /** A wait ends only at a multiple of this, as in Firefox, which polls its GPU. */
  pollMs?: number;
}

/** Replaces `performance.now` for one test, with a clock that moves only when a queue is awaited. */
export function virtualClock() {
  let nowMs = 0;
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => spy.mockRestore());
  return {
    /** The queue of a mock device. */
    queue({ latencyMs = 0, pollMs }: Timing) {
      let queuedMs = 0;
      return {
        add: (ms: number) => void (queuedMs += ms),
        /** Gives the time of the work alone. */
        async finish(): Promise<number> {
          const workMs = queuedMs;
          queuedMs = 0;
          nowMs += workMs + latencyMs;
          if (pollMs) nowMs = (Math.floor(nowMs / pollMs) + 1) * pollMs;
          return workMs;
        },
      };
    },
  };
}
