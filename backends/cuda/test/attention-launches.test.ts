// Counts the driver calls of a whole call of quantized attention.
import { attention } from '@lowbit/attention';
import { Device } from '@lowbit/core';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

const shapes = [
  { batch: 4, heads: 32, kvHeads: 32, queries: 4096, keys: 4096, dim: 128, causal: false },
  { batch: 4, heads: 32, kvHeads: 8, queries: 4096, keys: 4096, dim: 128, causal: true },
  { batch: 1, heads: 8, kvHeads: 8, queries: 2048, keys: 2048, dim: 64, causal: false },
  { batch: 1, heads: 3, kvHeads: 3, queries: 1001, keys: 1001, dim: 80, causal: false },
  { batch: 1, heads: 32, kvHeads: 8, queries: 1, keys: 4096, dim: 128, causal: false },
];

describe.each([
  [80, 108],
  [90, 132],
])('on sm_%i with %i multiprocessors', (arch, multiprocessors) => {
  it.each(['sage-vb', 'sage-vt', 'sage-b', 'sage-t'] as const)(
    '%s is three launches',
    async (method) => {
      vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
      onTestFinished(() => void vi.unstubAllEnvs());
      const { driver, calls } = recordingCuda({ arch, multiprocessors, driverVersion: 12_000 });
      const device = await Device.open({ name: 'recording', open: async () => driver });
      for (const { batch, heads, kvHeads, queries, keys, dim, causal } of shapes) {
        calls.length = 0;
        device.scope(() => {
          const [k, v] = [0, 1].map(() => device.empty([batch, kvHeads, keys, dim]));
          attention(device.empty([batch, heads, queries, dim]), k, v, { method, causal });
        });
        // Tensor maps and memory are the host's work.
        const queued = calls.filter((call) => ['launch', 'clear', 'copy', 'upload'].includes(call));
        expect(queued, `${queries} x ${keys} x ${dim}`).toEqual(['launch', 'launch', 'launch']);
      }
    },
  );
});
