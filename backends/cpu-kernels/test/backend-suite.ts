import { type Backend, cast, Device, type OpenOptions, quantize } from '@lowbit/core';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { expectExactProduct, largeProducts } from './large-products.ts';
import { testMisuse } from './misuse.ts';
import { bundle, run } from './support.ts';

export async function openForTest(backend: Backend, options?: OpenOptions): Promise<Device> {
  const device = await Device.open(backend, options);
  onTestFinished(() => device.close());
  return device;
}

/** Long enough to be shared between threads. */
export const parallelLength = 1 << 20;

/** Sends small whole numbers through two kernels, which must bring them back. */
export async function expectRoundTrip(device: Device, length = parallelLength): Promise<void> {
  const values = new Float32Array(length).map((_, i) => i % 2039);
  const result = device.scope(() => cast(cast(device.tensor(values), 'f16'), 'f32'));
  expect(Buffer.from(await result.readBytes()).equals(Buffer.from(values.buffer))).toBe(true);
  result.dispose();
}

/** What holds for the threads and memory of either CPU backend. */
export function testCpuBackend(backend: Backend): void {
  /** A program that computes on three threads, prints 3, and never closes its device. */
  const carelessProgram = (name: string) =>
    bundle(
      backend.name,
      name,
      `import { cast, Device } from '@lowbit/core';
      import { ${backend.name} as backend } from '@lowbit/${backend.name}';
      const device = await Device.open(backend, { threads: 3 });
      const x = device.tensor(new Float32Array(${parallelLength}).fill(3));
      console.log(String((await cast(x, 'f16').read()).at(-1)));`,
    );

  testMisuse(backend);

  test('buffers are aligned to cache lines', async () => {
    const driver = await backend.open({ threads: 1 });
    const addresses = [4, 12, 100, 5_000_000].map((bytes) => driver.alloc(bytes) as number);
    await driver.close();
    expect(addresses.map((address) => address % 64)).toEqual([0, 0, 0, 0]);
  });

  test('devices are independent', async () => {
    const [first, second] = await Promise.all(
      [2, 3].map((threads) => openForTest(backend, { threads })),
    );
    await Promise.all([expectRoundTrip(first), expectRoundTrip(second)]);
    await first.close();
    await expectRoundTrip(second);
  });

  test.each(largeProducts)(
    'a large %s product is exact (transposed: %s, %j)',
    async (...product) => {
      await expectExactProduct(await openForTest(backend, { threads: 3 }), ...product);
    },
  );

  test('results that are written past the cache are whole, from rows at any alignment', async () => {
    const device = await openForTest(backend, { threads: 3 });
    const shape = [2100, 4001];
    // Each row and column holds every code, so all scales are 1.
    const codes = new Int8Array(shape[0] * shape[1]).map((_, i) => (i % 255) - 127);
    const x = device.tensor(new Float32Array(codes), shape);
    for (const per of ['row', 'column', 'tensor'] as const) {
      const bytes = await quantize(x, { kind: 'symmetric', bits: 8, per }).codes.readBytes();
      expect(Buffer.from(bytes).equals(Buffer.from(codes.buffer)), per).toBe(true);
    }
    await expectRoundTrip(device, x.length);
  });

  test('workers keep up while memory grows', async () => {
    const device = await openForTest(backend, { threads: 3 });
    for (let step = 1; step <= 6; step++) await expectRoundTrip(device, step * 300_001);
  });

  test('a repeated step needs no more memory', async () => {
    const device = await openForTest(backend, { threads: 2 });
    await expectRoundTrip(device);
    const before = device.memory();
    await expectRoundTrip(device);
    expect(device.memory()).toEqual(before);
  });

  test('idle workers sleep, and wake again', async () => {
    const device = await openForTest(backend, { threads: 4 });
    await expectRoundTrip(device);
    const busyMicroseconds = async () => {
      const start = process.cpuUsage();
      await setTimeout(100);
      const { user, system } = process.cpuUsage(start);
      return user + system;
    };
    // The engine's own compiler and collector may be at work for a while.
    await expect.poll(busyMicroseconds, { timeout: 20_000 }).toBeLessThan(3000);
    await expectRoundTrip(device);
  });

  test('an open device lets Node exit, also under --input-type', async () => {
    const code = `await import(${JSON.stringify(await carelessProgram('evaluated'))})`;
    expect(await run([process.execPath, '--input-type=module', '-e', code])).toBe('3\n');
  });

  test('it runs in worker threads that end with their devices open', async () => {
    const file = JSON.stringify(await carelessProgram('threaded'));
    const code = `for (const _ of [1, 2]) new worker_threads.Worker(${file})`;
    expect(await run([process.execPath, '-e', code])).toBe('3\n3\n');
  });
}
