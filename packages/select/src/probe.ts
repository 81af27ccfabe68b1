import {
  type Backend,
  Device,
  errorMetrics,
  LowbitError,
  messageOf,
  type OpenOptions,
} from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { families, type Family, type Verdict } from './record.ts';
import { trials } from './trials.ts';

const timingBudgetMs = 100;
const leastRuns = 3;

class WrongAnswer extends Error {}

async function expectedOutputs(family: Family): Promise<ArrayLike<number>[]> {
  const oracle = await Device.open(reference);
  return Promise.all(
    trials[family]
      .prepare(oracle, 1)()
      .map((output) => output.read()),
  );
}

async function checkAndTime(device: Device, family: Family): Promise<number> {
  const { prepare, repeats, tolerances } = trials[family];
  const run = prepare(device, repeats);
  const outputs = await Promise.all(run().map((output) => output.read()));
  for (const [index, expected] of (await expectedOutputs(family)).entries()) {
    for (let start = 0; start < outputs[index].length; start += expected.length) {
      const { relativeL2 } = errorMetrics(
        outputs[index].subarray(start, start + expected.length),
        expected,
      );
      if (!(relativeL2 <= tolerances[index])) {
        throw new WrongAnswer(`its ${family} result is off by ${relativeL2.toPrecision(2)}`);
      }
    }
  }
  // The best run counts: neighbours and compilers only ever add time.
  let bestMs = Infinity;
  const deadline = performance.now() + timingBudgetMs;
  for (let runs = 0; runs < leastRuns || performance.now() < deadline; runs++) {
    const start = performance.now();
    device.scope(() => void run());
    await device.finish();
    bestMs = Math.min(bestMs, performance.now() - start);
  }
  // A browser's coarse clock may read zero.
  return Math.round(Math.max(bestMs, 0.001) * 1e6);
}

function failure(error: unknown): 'wrong' | 'unavailable' | 'crashed' {
  if (error instanceof WrongAnswer) return 'wrong';
  const declined =
    error instanceof LowbitError && (error.code === 'unavailable' || error.code === 'unsupported');
  return declined ? 'unavailable' : 'crashed';
}

/** Opens a backend in this process, checks real work against the reference, and times it. */
export async function probe(backend: Backend, options: OpenOptions = {}): Promise<Verdict> {
  let device: Device | undefined;
  try {
    device = await Device.open(backend, options);
    const { kind, name, variant, threads } = device.info;
    if (kind !== 'hardware') {
      return {
        backend: backend.name,
        status: 'software',
        reason: `${name} runs on the CPU (${kind})`,
      };
    }
    const timesNs = {} as Record<Family, number>;
    for (const family of families) timesNs[family] = await checkAndTime(device, family);
    return { backend: backend.name, status: 'ok', device: { name, variant, threads }, timesNs };
  } catch (error) {
    return { backend: backend.name, status: failure(error), reason: messageOf(error) };
  } finally {
    await device?.close().catch(() => undefined);
  }
}
