import { cast, type Driver } from '@lowbit/core';
import { wasm } from '@lowbit/wasm';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import threads from 'node:worker_threads';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  expectRoundTrip,
  openForTest,
  parallelLength,
  testCpuBackend,
} from '../../cpu-kernels/test/backend-suite.ts';
import { bundle, conformInChild, run } from '../../cpu-kernels/test/support.ts';

const gibibyte = 2 ** 30;

test('it conforms on a sample, alike on one thread and on three', async () => {
  expect(await conformInChild({ backend: 'wasm', name: 'conformance', sample: true })).toMatch(
    /simd/,
  );
});

testCpuBackend(wasm);

test('without shared memory it runs on one thread', async () => {
  vi.stubGlobal('SharedArrayBuffer', undefined);
  onTestFinished(() => void vi.unstubAllGlobals());
  const device = await openForTest(wasm, { threads: 4 });
  expect(device.info).toMatchObject({ threads: 1, details: { sharedMemory: false } });
  await expectRoundTrip(device);
});

test('missing modules make it unavailable', async () => {
  const source = `import { wasm } from '@lowbit/wasm';
    await wasm.open({}).catch((error) => console.log(error.code, error.message));`;
  const program = await bundle('wasm', 'missing', source);
  expect(await run([process.execPath, program], { LOWBIT_WASM_MODULES: 'nowhere' })).toMatch(
    /^unavailable .*could not load .*nowhere/,
  );
});

describe('wasmFile', () => {
  const urlOf = (name: string) => new URL(`../assets/wasm/${name}`, import.meta.url);

  test.each([
    ['a URL', urlOf],
    ['a path', (name: string) => fileURLToPath(urlOf(name))],
  ])('may give %s', async (_, wasmFile) => {
    await expectRoundTrip(await openForTest(wasm, { threads: 1, wasmFile }));
  });

  test('may give bytes, which stay as they are', async () => {
    const given = new Map<string, Buffer>();
    const wasmFile = async (name: string) => given.set(name, readFileSync(urlOf(name))).get(name);
    const device = await openForTest(wasm, { threads: 1, wasmFile });
    await expectRoundTrip(device);
    const name = `${device.info.variant}.wasm`;
    expect(given.get(name)?.equals(readFileSync(urlOf(name)))).toBe(true);
  });

  test.each([
    [undefined, 'bad-input', /must give a URL or bytes/],
    [new Uint8Array(8), 'unavailable', /from wasmFile: the file is not one of its modules/],
    ['nowhere.wasm', 'unavailable', /from wasmFile: .*nowhere/],
  ])('that gives %s is refused', async (file, code, message) => {
    await expect(wasm.open({ wasmFile: () => file })).rejects.toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
  });
});

test.each([1, 2])('wasmMaxBytes limits a device of %i threads', async (count) => {
  const device = await openForTest(wasm, { threads: count, wasmMaxBytes: 100e6 });
  device.empty([60e6], 'u8');
  expect(() => device.empty([60e6], 'u8')).toThrow(
    expect.objectContaining({ code: 'out-of-memory' }),
  );
  await expectRoundTrip(device);
});

test.each([1, 2])(
  'closed devices of %i threads give their memory back, though kept',
  async (count) => {
    const source = `import { Device } from '@lowbit/core';
    import { wasm } from '@lowbit/wasm';
    const kept = [];
    let freed = 0;
    const memories = new FinalizationRegistry(() => freed++);
    WebAssembly.Memory = class extends WebAssembly.Memory {
      constructor(limits) {
        super(limits);
        if (limits.maximum > limits.initial) memories.register(this);
      }
    };
    // Nothing else here gives the collector a reason to run.
    while (kept.length < 40 && freed < 3) {
      const device = await Device.open(wasm, { threads: ${count} });
      kept.push([device, device.empty([2 ** 26], 'u8')]);
      await device.close();
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
    console.log(freed);`;
    const program = await bundle('wasm', `closed-${count}`, source);
    expect(Number(await run([process.execPath, program]))).toBeGreaterThanOrEqual(3);
  },
);

// The large tensors are never touched, so they take addresses but no memory.
describe.each([1, 2])('with %i threads', (count) => {
  test('tensors past 2 GiB work', async () => {
    const device = await openForTest(wasm, { threads: count });
    for (let i = 0; i < 3; i++) device.empty([gibibyte], 'u8');
    const zeros = device.zeros([parallelLength]);
    expect(zeros.region.buffer).toBeGreaterThan(3 * gibibyte);
    expect((await cast(zeros, 'f16').read()).every((value) => value === 0)).toBe(true);
    await expectRoundTrip(device);
  });

  test('a full memory is an error that the device survives', async () => {
    const device = await openForTest(wasm, { threads: count });
    const fill = () => Array.from({ length: 4 }, () => device.empty([gibibyte], 'u8'));
    expect(fill).toThrow(expect.objectContaining({ code: 'out-of-memory' }));
    await expectRoundTrip(device);
  });
});

describe('a fault is an error, not a hang', () => {
  /** Converts to an address outside memory, which no checked call can do. */
  function convertOutOfBounds(driver: Driver): void {
    const region = (buffer: unknown) => ({ buffer, byteOffset: 0, byteLength: 4 * parallelLength });
    const kernel = driver.kernels.convert?.({
      op: 'convert',
      length: parallelLength,
      from: 'f16',
      to: 'f32',
    });
    kernel?.launch({ x: region(driver.alloc(4 * parallelLength)), y: region(3 * gibibyte) }, {});
  }

  test.each([1, 3])('a trap with %i threads', async (count) => {
    const driver = await wasm.open({ threads: count });
    onTestFinished(() => driver.close());
    expect(() => convertOutOfBounds(driver)).toThrow(/device was lost.*convert/);
    await expect(driver.finish()).rejects.toMatchObject({ code: 'device-failure' });
  });

  test('a worker that dies', async () => {
    const posts = vi.spyOn(threads.Worker.prototype, 'postMessage');
    const device = await openForTest(wasm, { threads: 2 });
    await (posts.mock.contexts[0] as threads.Worker).terminate();
    posts.mockRestore();
    await expect(device.finish()).rejects.toThrow(/device was lost: a worker failed/);
  });
});
