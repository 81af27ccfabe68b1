import type { MemoryUsage } from '@lowbit/core';
import { expect, test } from 'vitest';
import { bundle, run } from '../../../backends/cpu-kernels/test/support.ts';

type Mark = NodeJS.MemoryUsage & { meanLoss: number; device: MemoryUsage };

const kibibyte = 2 ** 10;

test('100,000 steps of quantized training hold their memory flat', async () => {
  // In a process of its own, so that the heap holds nothing but the run.
  const program = await bundle('wasm', 'soak', `import './packages/nn/test/soak.ts';`);
  // V8 would double its young generation at some point, whatever survives.
  const flags = ['--expose-gc', '--min-semi-space-size=4', '--max-semi-space-size=4'];
  const marks = JSON.parse(await run([process.execPath, ...flags, program])) as Mark[];
  expect(marks).toHaveLength(10);
  // By the second mark, the engine has compiled its hot code.
  const [warm, last] = [marks[1], marks[9]];
  expect(last.meanLoss).toBeLessThan(marks[0].meanLoss);
  expect(last.device).toEqual(marks[0].device);
  // One pointer kept in each step would add 625 KiB.
  expect(last.heapUsed - warm.heapUsed).toBeLessThan(400 * kibibyte);
  expect(last.external - warm.external).toBeLessThan(64 * kibibyte);
  expect(last.rss - warm.rss).toBeLessThan(8192 * kibibyte);
});
