import { describe, expect, it } from 'vitest';
import { Device, dispose, LowbitError, uniformValues } from '../src/index.ts';

const mebibyte = 2 ** 20;

/** A device whose buffers are only counted. */
async function countingDevice({ room = Infinity, maxTensorBytes = 2 ** 32 } = {}) {
  const counts = { bytes: 0, peak: 0 };
  const driver = {
    info: { backend: 'counting', maxTensorBytes },
    kernels: {},
    alloc(bytes) {
      if (counts.bytes + bytes > room) throw new LowbitError('out-of-memory', 'full');
      counts.peak = Math.max(counts.peak, (counts.bytes += bytes));
      return { bytes, freed: false };
    },
    free(buffer) {
      if (buffer.freed) throw new Error('freed twice');
      buffer.freed = true;
      counts.bytes -= buffer.bytes;
    },
  };
  return { device: await Device.open({ name: 'counting', open: async () => driver }), counts };
}

/** The lifetimes of a transformer's training step: saved activations, scores, logits, gradients. */
function transformerStep(device: Device, tokens: number): void {
  const width = 384;
  const layers = Array.from({ length: 4 }, () => {
    const saved = [1, 3, 1, 4].map((times) => device.empty([tokens, times * width]));
    const scores = device.empty([6, tokens, tokens]);
    saved.push(device.empty([6, tokens, tokens]), device.empty([tokens]));
    scores.dispose();
    return saved;
  });
  dispose(device.empty([tokens, 5000]), device.empty([tokens, 5000]));
  const gradients = layers.toReversed().map((saved) => {
    for (const { shape } of saved) device.empty(shape).dispose();
    dispose(saved);
    return device.empty([4 * width, width]);
  });
  dispose(gradients);
}

const ways = {
  'in a scope': (device, tokens) => device.scope(() => transformerStep(device, tokens)),
  'without a scope': transformerStep,
};

async function runLengths(step, lengths: Iterable<number>) {
  const { device, counts } = await countingDevice();
  for (const tokens of lengths) step(device, tokens);
  const { liveBytes, pooledBytes, allocations } = device.memory();
  expect([liveBytes, pooledBytes]).toEqual([0, counts.bytes]);
  return { peak: counts.peak, allocations };
}

describe.each(Object.entries(ways))('steps %s', (_, step) => {
  it.each([
    [1, 1, 512],
    [3, 200, 300],
  ])('of random lengths stay within 1.2 of the longest alone (seed %i)', async (seed, min, max) => {
    const draws = Array.from(uniformValues(2000, { seed }));
    const lengths = draws.map((u) => min + Math.floor(u * (max - min + 1)));
    const alone = await runLengths(step, new Array(10).fill(Math.max(...lengths)));
    expect((await runLengths(step, lengths)).peak).toBeLessThanOrEqual(1.2 * alone.peak);
  });
});

it('steps of growing lengths mostly reuse their buffers', async () => {
  const step = ways['in a scope'];
  const lengths = Array.from({ length: 500 }, (_, i) => 500 + i);
  const alone = await runLengths(step, [999]);
  const { peak, allocations } = await runLengths(step, lengths);
  expect(peak).toBeLessThanOrEqual(1.2 * alone.peak);
  expect(allocations).toBeLessThan((lengths.length * alone.allocations) / 4);
});

describe('fixed shapes', () => {
  /** Allocations and disposals in a seeded order, of sizes from 4 KiB to 16 MiB. */
  function randomStep(device: Device, seed: number): void {
    const draws = uniformValues(120, { seed });
    const held = [];
    for (const u of draws.subarray(8)) {
      if (held.length > 0 && u < 0.45) held.splice((u * 1000) % held.length, 1)[0].dispose();
      else held.push(device.empty([Math.floor(2 ** (10 + 12 * draws[Math.floor(u * 1000) % 8]))]));
    }
    dispose(held);
  }

  it.each([
    ['in a scope', 1, (device, seed) => device.scope(() => randomStep(device, seed))],
    ['without a scope', 8, randomStep],
  ])('%s allocate nothing new after %i steps', async (_, warmUp, step) => {
    for (let seed = 0; seed < 100; seed++) {
      const { device } = await countingDevice();
      for (let i = 0; i < warmUp; i++) step(device, seed);
      const settled = device.memory();
      for (let i = 0; i < 3; i++) step(device, seed);
      expect(device.memory(), `seed ${seed}`).toEqual(settled);
    }
  });

  it('get buffers of their exact size', async () => {
    const { device, counts } = await countingDevice();
    for (const rows of [50_257, 1001, 1001, 3001, 7]) device.empty([rows, 768]);
    expect(device.memory()).toMatchObject({ liveBytes: counts.bytes, pooledBytes: 0 });
  });

  it('never hold a small result in the buffer of a large temporary', async () => {
    const { device, counts } = await countingDevice();
    for (let layer = 0; layer < 50; layer++) {
      device.scope(() => (device.empty([8 * mebibyte], 'u8'), device.empty([mebibyte], 'u8')));
    }
    expect(counts.peak).toBe(58 * mebibyte);
  });
});

describe('a size class', () => {
  it('counts its spare end as pooled, and serves the sizes below it', async () => {
    const { device, counts } = await countingDevice();
    device.empty([mebibyte + 4], 'u8');
    const second = device.empty([mebibyte + 8], 'u8');
    const liveBytes = 2 * mebibyte + 12;
    expect(device.memory()).toMatchObject({ liveBytes, pooledBytes: mebibyte / 8 - 8 });
    expect(counts.bytes).toBe(liveBytes + mebibyte / 8 - 8);
    second.dispose();
    device.empty([mebibyte + 1000], 'u8');
    expect(device.memory().allocations).toBe(2);
  });

  it.each([{ room: 2 * mebibyte + 12 }, { maxTensorBytes: mebibyte + 8 }])(
    'gives way to the exact size under %j',
    async (limits) => {
      const { device, counts } = await countingDevice(limits);
      for (const extra of [4, 8]) device.empty([mebibyte + extra], 'u8');
      expect(counts.bytes).toBe(2 * mebibyte + 12);
    },
  );
});
