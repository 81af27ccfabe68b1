import { LowbitError } from '@lowbit/core';
import { Bench } from 'tinybench';
import type { Route } from './routes.ts';

export interface SamplerOptions {
  /** The least time to run before the first sample. */
  warmUpMs: number;
  /** Quick runs are timed in batches of at least this long, so that the clock does not show. */
  batchMs: number;
}

/** For a runtime that tiers WebAssembly up in the background, and may coarsen its clocks. */
export const browserSampling: SamplerOptions = { warmUpMs: 300, batchMs: 10 };

const maxBatch = 2 ** 20;
const maxSamplesInTurn = 16;

/** A first run may meet cold caches and reclaimed pages. Only one this long hides them, and counts. */
const longRunNs = 1.5e9;

/** Warm-up goes on while a batch is this much quicker than the best so far, up to a limit. */
const stillImproving = 0.9;
const maxWarmUpFactor = 10;

/**
 * The least length of a batch in round trips to the device, each of which takes 100 ms in Firefox.
 * The wall clock counts one, which is then at most 5% of a sample. The device's own clock counts
 * none, but a GPU that mostly idles slows down.
 */
const roundTripsInBatch = { wall: 20, device: 1 };

/** Times one route, in as many turns as the caller likes. */
export class Sampler {
  #batch = 1;
  /** The clock that warm-up chose the batch size for. */
  #warmFor?: 'wall' | 'device';

  constructor(
    private readonly route: Route,
    private readonly options: SamplerOptions,
  ) {}

  /** The time of one run, once for each batch that fits in `ms`, and at least once. */
  async sample(ms: number): Promise<number[]> {
    const first = this.#warmFor ? undefined : await this.#warmUp();
    if (first !== undefined) return [first];
    const bench = new Bench({
      time: Math.min(ms, maxSamplesInTurn * this.options.batchMs),
      iterations: 1,
      warmup: false,
      throws: true,
      retainSamples: true,
    });
    const timeBatch = async () => {
      const { runNs, wallMs } = await this.#timeBatch();
      return { overriddenDuration: runNs / 1e6, overriddenIterationCost: wallMs };
    };
    const [{ result }] = await bench.add('run', timeBatch, { async: true }).run();
    if (this.#warmFor === 'device' && this.#clock() === 'wall') {
      // The device's clock has failed. Its samples do not count, and the wall clock needs longer batches.
      this.#warmFor = undefined;
      return this.sample(ms);
    }
    // A coarse clock may read zero; such a sample says nothing.
    const samples =
      result.state === 'completed' ? result.latency.samples?.filter((time) => time > 0) : [];
    if (!samples?.length) throw new LowbitError('device-failure', 'the clock measured no time');
    return samples.map((time) => Number((time * 1e6).toPrecision(6)));
  }

  #clock(): 'wall' | 'device' {
    return this.route.clock?.() ?? 'wall';
  }

  async #timeBatch() {
    const start = performance.now();
    const batchNs = await this.route.timeNs(this.#batch);
    return { batchNs, runNs: batchNs / this.#batch, wallMs: performance.now() - start };
  }

  /** Finds the batch size too. Gives a time if the very first run was long enough to be a sample. */
  async #warmUp(): Promise<number | undefined> {
    const { warmUpMs, batchMs } = this.options;
    const tripMs = ((await this.route.roundTripNs?.()) ?? 0) / 1e6;
    for (let spentMs = 0, bestNs = Infinity; ;) {
      const { batchNs, runNs, wallMs } = await this.#timeBatch();
      this.#warmFor = this.#clock();
      if (spentMs === 0 && this.#batch === 1 && runNs >= longRunNs) return Math.round(runNs);
      spentMs += wallMs;
      const improving = runNs < stillImproving * bestNs && spentMs < maxWarmUpFactor * warmUpMs;
      if (runNs > 0) bestNs = Math.min(bestNs, runNs);
      const leastMs = Math.max(batchMs, roundTripsInBatch[this.#warmFor] * tripMs);
      if (batchNs < leastMs * 1e6 && wallMs < 50 * leastMs && this.#batch < maxBatch) {
        const wanted = (1.2 * leastMs * 1e6) / Math.max(batchNs, 1);
        this.#batch = Math.min(Math.ceil(this.#batch * Math.min(wanted, 8)), maxBatch);
      } else if (spentMs >= warmUpMs && !improving) {
        return undefined;
      }
    }
  }
}

/** Interleaves the entries, so that a burst of noise hits all alike. One far behind is dropped early. */
export async function fastestOf<Entry extends { sampler: Pick<Sampler, 'sample'> }>(
  entries: readonly Entry[],
): Promise<Entry> {
  const [turns, turnMs, farBehind] = [6, 20, 2];
  let left = entries.map((entry) => ({ entry, bestNs: Infinity }));
  for (let turn = 0; turn < turns && left.length > 1; turn++) {
    for (const timed of left)
      timed.bestNs = Math.min(timed.bestNs, ...(await timed.entry.sampler.sample(turnMs)));
    left.sort((a, b) => a.bestNs - b.bestNs);
    if (turn > 0) left = left.filter(({ bestNs }) => bestNs <= farBehind * left[0].bestNs);
  }
  return left[0].entry;
}
