// Counts the driver calls of a quantized layer's whole step.
import { Device } from '@lowbit/core';
import { int8, psq, QuantizedLinear } from '@lowbit/fqt';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

const shapes = [
  [256, 256, 256],
  [1024, 1024, 1024],
  [8192, 8192, 8192],
  [2048, 256, 2048],
  [2048, 2048, 5632],
  [4096, 192, 576],
  [4096, 11_008, 4096],
  [1000, 3000, 768],
];

describe.each([
  [80, 108],
  [90, 132],
])('on sm_%i with %i multiprocessors', (arch, multiprocessors) => {
  it.each([int8, psq])('a step of %o takes at most 10 driver calls', async (recipe) => {
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
    onTestFinished(() => void vi.unstubAllEnvs());
    const { driver, calls } = recordingCuda({ arch, multiprocessors, driverVersion: 12_000 });
    const device = await Device.open({ name: 'recording', open: async () => driver });
    for (const [m, n, k] of shapes) {
      const layer = new QuantizedLinear(recipe());
      const step = () => {
        layer.forward(device.empty([m, k]), device.empty([n, k]));
        layer.backward(device.empty([m, n]));
      };
      device.scope(step);
      calls.length = 0;
      device.scope(step);
      // Tensor maps and memory are the host's work.
      const { length } = calls.filter((call) =>
        ['launch', 'clear', 'copy', 'upload'].includes(call),
      );
      expect(length, `${m} x ${n} x ${k}`).toBeGreaterThanOrEqual(3);
      expect(length, `${m} x ${n} x ${k}`).toBeLessThanOrEqual(10);
    }
    expect([...device.decomposedRuns.keys()]).toEqual([]);
  });
});
