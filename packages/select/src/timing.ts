import type { Device } from '@lowbit/core';

export interface RunTimes {
  /** One run that is awaited at once, and so pays a whole round trip to the device. */
  singleNs: number;
  /** One run among many that are queued together. */
  queuedNs: number;
}

const budgetMs = 50;
const leastTries = 2;

/** A queue is this long, so that neither a coarse clock nor the round trip shows. */
const queueLength = { leastMs: 5, roundTrips: 20, mostMs: 400 };
const maxGrowth = 8;
const maxQueuedRuns = 2 ** 16;

async function elapsedMs(device: Device, run: () => unknown, count: number): Promise<number> {
  const start = performance.now();
  for (let i = 0; i < count; i++) device.scope(() => void run());
  await device.finish();
  return performance.now() - start;
}

/** The best try counts: other tenants and JIT compilers only ever add time. */
async function bestMs(time: () => Promise<number>, tries: number, forMs: number): Promise<number> {
  let best = Infinity;
  const deadline = performance.now() + forMs;
  for (let done = 0; done < tries || performance.now() < deadline; done++) {
    best = Math.min(best, await time());
  }
  return best;
}

/** How long it takes to wait for next to no work: microseconds on a CPU, and 100 ms in Firefox. */
export function roundTripMs(device: Device): Promise<number> {
  return bestMs(() => elapsedMs(device, () => device.zeros([1]), 1), leastTries, 0);
}

export async function timeRuns(
  device: Device,
  run: () => unknown,
  tripMs: number,
): Promise<RunTimes> {
  const singleMs = await bestMs(() => elapsedMs(device, run, 1), leastTries, budgetMs);
  const { leastMs, roundTrips, mostMs } = queueLength;
  const wantedMs = Math.min(Math.max(leastMs, roundTrips * tripMs), mostMs);
  let [count, queueMs] = [1, singleMs];
  while (queueMs < wantedMs && count < maxQueuedRuns) {
    count = Math.ceil(count * Math.min((1.2 * wantedMs) / queueMs, maxGrowth));
    queueMs = await elapsedMs(device, run, count);
  }
  // The longest queues are steady enough, and too costly to repeat.
  if (wantedMs < mostMs) {
    queueMs = Math.min(queueMs, await bestMs(() => elapsedMs(device, run, count), 1, budgetMs));
  }
  // A browser that polls its GPU adds anything from nothing to a whole round trip.
  const queuedMs = (queueMs - Math.min(tripMs, queueMs) / 2) / count;
  // A browser's coarse clock may read zero, but no run is quicker alone than in a queue.
  const toNs = (ms: number) => Math.max(1, Math.round(ms * 1e6));
  return { singleNs: toNs(Math.max(singleMs, queuedMs)), queuedNs: toNs(queuedMs) };
}
