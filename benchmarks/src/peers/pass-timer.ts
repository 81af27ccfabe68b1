// Times another library's work on a WebGPU device, by giving each of its compute passes timestamps.
import { wallTimeNs } from '../workers/routes.ts';

/** The most that WebGPU allows in one set. */
const queriesInSet = 4096;

export interface PassTimer {
  /** `work` must have finished on the GPU when it resolves. */
  timeNs(work: () => Promise<void>): Promise<{ ns: number; clock: 'wall' | 'device' }>;
}

/** The time is the sum of the passes', so neither submitting nor waiting counts against the library. */
export function passTimer(device: GPUDevice): PassTimer {
  const sets: GPUQuerySet[] = [];
  /** Undefined while nothing is being timed. */
  let used: number | undefined;

  function nextTimestamps(): GPUComputePassTimestampWrites | undefined {
    if (used === undefined || !device.features.has('timestamp-query')) return undefined;
    const [set, index] = [Math.floor(used / queriesInSet), used % queriesInSet];
    used += 2;
    return {
      querySet: (sets[set] ??= device.createQuerySet({ type: 'timestamp', count: queriesInSet })),
      beginningOfPassWriteIndex: index,
      endOfPassWriteIndex: index + 1,
    };
  }

  const createEncoder = device.createCommandEncoder.bind(device);
  device.createCommandEncoder = (options) => {
    const encoder = createEncoder(options);
    const begin = encoder.beginComputePass.bind(encoder);
    encoder.beginComputePass = (pass) => begin({ ...pass, timestampWrites: nextTimestamps() });
    return encoder;
  };

  async function read(count: number): Promise<BigUint64Array> {
    const { QUERY_RESOLVE, COPY_SRC, COPY_DST, MAP_READ } = GPUBufferUsage;
    const [resolved, readable] = [QUERY_RESOLVE | COPY_SRC, COPY_DST | MAP_READ].map((usage) =>
      device.createBuffer({ size: 8 * count, usage }),
    );
    const encoder = createEncoder();
    for (let first = 0; first < count; first += queriesInSet) {
      const length = Math.min(queriesInSet, count - first);
      encoder.resolveQuerySet(sets[first / queriesInSet], 0, length, resolved, 8 * first);
    }
    encoder.copyBufferToBuffer(resolved, 0, readable, 0, 8 * count);
    device.queue.submit([encoder.finish()]);
    await readable.mapAsync(GPUMapMode.READ);
    const stamps = new BigUint64Array(readable.getMappedRange().slice(0));
    for (const buffer of [resolved, readable]) buffer.destroy();
    return stamps;
  }

  return {
    async timeNs(work) {
      let count = 0;
      used = 0;
      const wallNs = await wallTimeNs(work).finally(() => ([count, used] = [used ?? 0, undefined]));
      const stamps = count > 0 ? await read(count) : [];
      let ns = 0;
      for (let i = 0; i < count; i += 2) ns += Number(stamps[i + 1] - stamps[i]);
      return ns > 0 && ns <= wallNs ? { ns, clock: 'device' } : { ns: wallNs, clock: 'wall' };
    },
  };
}
