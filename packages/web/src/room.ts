import type { Case } from '@lowbit/benchmarks/plan';
import { needsOf } from '@lowbit/benchmarks/sizing/needs';
import { sum } from '@lowbit/benchmarks/tensors';
import { builtinWorkloads } from '@lowbit/benchmarks/workloads/index';
import { type Device, LowbitError } from '@lowbit/core';
import { formatBytes } from '@lowbit/reports';

/** For a browser that does not tell its memory. */
const assumedGibibytes = 8;

/** Throws `out-of-memory` if a tab or the device cannot hold the case. It allocates nothing on the device. */
export async function checkRoom(device: Device, item: Case): Promise<void> {
  const { deviceMemory = assumedGibibytes } = navigator as { deviceMemory?: number };
  const room = { owner: 'a tab', bytes: deviceMemory * 2 ** 30 };
  const { bufferBytes } = await needsOf(item, builtinWorkloads, room);
  const { backend, maxTensorBytes } = device.info;
  const limits = [
    ['one tensor', bufferBytes.reduce((most, bytes) => Math.max(most, bytes), 0), maxTensorBytes],
    ['its tensors', sum(bufferBytes), device.maxBytes],
  ] as const;
  for (const [what, bytes, limit] of limits) {
    if (bytes <= limit) continue;
    throw new LowbitError(
      'out-of-memory',
      `${item.workload} needs ${formatBytes(bytes)} for ${what}, but ${backend} allows ${formatBytes(limit)}`,
    );
  }
}
