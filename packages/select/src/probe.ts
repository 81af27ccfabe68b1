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
import { roundTripMs, type RunTimes, timeRuns } from './timing.ts';
import { probeWorkloads } from './probe-workloads.ts';

class WrongAnswer extends Error {}

async function expectedOutputs(family: Family): Promise<ArrayLike<number>[]> {
  const oracle = await Device.open(reference);
  return Promise.all(
    probeWorkloads[family]
      .prepare(oracle, 1)()
      .map((output) => output.read()),
  );
}

async function checkAndTime(device: Device, family: Family, tripMs: number): Promise<RunTimes> {
  const { prepare, repeats, tolerances } = probeWorkloads[family];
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
  return timeRuns(device, run, tripMs);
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
    const tripMs = await roundTripMs(device);
    const [timesNs, singleTimesNs] = [{}, {}] as Record<Family, number>[];
    for (const family of families) {
      const { queuedNs, singleNs } = await checkAndTime(device, family, tripMs);
      timesNs[family] = queuedNs;
      singleTimesNs[family] = singleNs;
    }
    return {
      backend: backend.name,
      status: 'ok',
      device: { name, variant, threads },
      timesNs,
      singleTimesNs,
    };
  } catch (error) {
    return { backend: backend.name, status: failure(error), reason: messageOf(error) };
  } finally {
    await device?.close().catch(() => undefined);
  }
}
