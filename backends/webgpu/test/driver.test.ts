import { runConformance } from '@lowbit/conformance';
import { cast, compute, type Device, matmul, quantize } from '@lowbit/core';
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, type MockInstance, onTestFinished, test, vi } from 'vitest';
import type { DriverOptions } from '../src/open.ts';
import { hardware, hasAdapter, openTestDevice, watchedGpu } from './adapter.ts';

const root = join(import.meta.dirname, '../../..');
const defaultBindingBytes = 128 * 2 ** 20;

async function open(options?: DriverOptions): Promise<Device> {
  const device = await openTestDevice(options);
  onTestFinished(() => device.close());
  return device;
}

/** Opens a device, and gives the GPUDevice under it too. */
async function openWatched(): Promise<[Device, GPUDevice]> {
  let raw: GPUDevice | undefined;
  const device = await open({ gpu: await watchedGpu((opened) => (raw = opened)) });
  return [device, raw as GPUDevice];
}

function runNode(program: string, packageFolder = root) {
  const entry = JSON.stringify(pathToFileURL(join(packageFolder, 'dist/lib/index.js')));
  const script = `import { cast, openDevice } from ${entry}; ${program}`;
  return spawnSync(process.execPath, ['--input-type=module', '-e', script], {
    encoding: 'utf8',
    timeout: 100_000,
    env: { ...process.env, NODE_PATH: '' },
  });
}

describe.skipIf(!hasAdapter)('the WebGPU driver', () => {
  test('keeps its promises, and runs cases of the main kernels', async () => {
    const cases = [
      /^(driver|peak|center 2x37x3$|convert f32 to f16 every|(split|merge) edges)/,
      /quantize affine-8 2x3x77/,
      /gemm 1x19x37x71 a=i8\S* b=i4/,
      /^optimizer-step adamw (rank1 3x5|companded 33) /,
      /^attention i8 .*dim=24/,
      /^(map broadcasts|reduce axis 3 of) 2x3x5x17\b/,
      /^(sort 257 repeated|cumsum 3x33x1|paste dtype=i4)/,
    ];
    const { results } = await runConformance(await open(), {
      filter: (name) => cases.some((pattern) => pattern.test(name)),
    });
    expect(results.length).toBeGreaterThan(18);
    expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
  });

  test('compiles and allocates nothing for new sizes, scalars or steps, and submits once', async () => {
    const [device, raw] = await openWatched();
    const step = (length: number, stepSize: number) =>
      device.scope(() => {
        const [param, grad, m, v] = [0, 1, 2, 3].map(() => device.zeros([length]));
        const fixed = { beta1: 0.9, gain1: 0.1, beta2: 0.9, gain2: 0.1, decay: 1, eps: 1e-8 };
        device.run(
          {
            op: 'optimizer-step',
            rule: 'adamw',
            shape: [length],
            weights: 'f32',
            grad: 'f32',
            state: 'f32',
          },
          { param, grad, m, v },
          { ...fixed, rootCorrection: 1, stepSize },
        );
        quantize(param.reshape([length / 4, 4]), { kind: 'symmetric', bits: 8, per: 'column' });
      });
    step(64, 0.1);
    const compile = vi.spyOn(raw, 'createComputePipeline');
    step(4096, 0.2);
    await device.finish();
    const allocate = vi.spyOn(raw, 'createBuffer');
    const queue = Object.getPrototypeOf(raw.queue) as GPUQueue;
    const submit: MockInstance = vi.spyOn(queue, 'submit');
    onTestFinished(() => submit.mockRestore());
    for (let i = 0; i < 20; i++) step(4096, 1 / (i + 2));
    await device.finish();
    expect([compile, allocate, submit].map(({ mock }) => mock.calls.length)).toEqual([0, 0, 1]);
  });

  test('keeps small writes in their order within one submission', async () => {
    const [device] = await openWatched();
    const x = device.zeros([3], 'i8');
    const before = device.workCounts().driverCalls;
    const copies = [1, 2, 3].map((value) => (x.write([value, 0, -value]), compute(x)));
    expect(device.workCounts().driverCalls).toBe(before);
    for (const [index, copy] of copies.entries())
      expect([...(await copy.read())]).toEqual([index + 1, 0, -index - 1]);
  });

  test('takes an input and an output from one buffer', async () => {
    const device = await open();
    const whole = device.tensor(Array.from({ length: 128 }, (_, i) => i));
    const [x, y] = [whole.view(0, 'f32', [3]), whole.view(256, 'f16', [3])];
    device.run({ op: 'convert', length: 3, from: 'f32', to: 'f16' }, { x, y });
    expect([...(await y.read())]).toEqual([0, 1, 2]);
  });

  test('uploads from shared memory', async () => {
    const values = new Float32Array(new SharedArrayBuffer(12)).fill(3);
    expect([...(await (await open()).tensor(values).read())]).toEqual([3, 3, 3]);
  });

  test('refuses a tensor just past the default limit, and asks for higher ones', async () => {
    const device = await open();
    expect(() => device.empty([defaultBindingBytes / 4 + 1])).toThrow(/at most 134217728 bytes/);
    const side = { dtype: 'i4', layout: 'rows', scales: 'none', offsets: false } as const;
    const sizes = { batch: 1, m: 1, n: 2 ** 14, k: 2 ** 14 };
    expect(device.supports({ op: 'gemm', ...sizes, a: side, b: side, result: 'i32' })).toEqual({
      ok: false,
      reason: expect.stringContaining('needs a work buffer of 268435456 bytes'),
    });
    const roomy = await open({ defaultLimits: false });
    expect(roomy.info.maxTensorBytes).toBeGreaterThan(defaultBindingBytes);
  });

  test('times work by its own clock, across writes and submissions', async () => {
    const device = await open();
    const x = device.zeros([2 ** 16]);
    const start = performance.now();
    const ns = await device.timeNs(() => {
      cast(x, 'bf16');
      x.write(new Float32Array(x.length));
      cast(x, 'bf16');
    });
    expect(ns).toBeGreaterThan(0);
    expect(ns).toBeLessThan((performance.now() - start) * 1e6);
  });

  test.each([
    [
      'device-failure',
      /refused a command/,
      (raw: GPUDevice) => raw.createBuffer({ size: 4, usage: 0 }),
    ],
    ['device-failure', /was lost/, (raw: GPUDevice) => raw.destroy()],
  ])('reports %s, %s, at every later wait', async (code, message, fail) => {
    const [device, raw] = await openWatched();
    const x = device.tensor([1]);
    fail(raw);
    const error = { code, message: expect.stringMatching(message) };
    const waits = [x.read(), x.read()].map((read) => expect(read).rejects.toMatchObject(error));
    await Promise.all(waits);
    await expect(device.finish()).rejects.toMatchObject(error);
  });

  test('reports a failed allocation ahead of the errors that it causes', async () => {
    const [device, raw] = await openWatched();
    const pop = raw.popErrorScope.bind(raw);
    vi.spyOn(raw, 'popErrorScope').mockImplementationOnce(() =>
      pop().then(() => ({ message: 'no room\nat all' }) as GPUError),
    );
    raw.createBuffer({ size: 4, usage: 0 });
    await expect(device.finish()).rejects.toMatchObject({
      code: 'out-of-memory',
      message: expect.stringContaining('ran out of memory (no room)'),
    });
  });

  test('finishes a read that is under way when it is closed', async () => {
    const device = await open();
    const reading = device.tensor([7]).read();
    await device.close();
    expect([...(await reading)]).toEqual([7]);
  });

  test('marks a software adapter that does not say so', async () => {
    const gpu = await watchedGpu(() => {}, { ...hardware, device: 'llvmpipe (LLVM 15)' });
    expect((await open({ gpu })).info.kind).toBe('software');
  });

  test('opens hardware that gets a known product right, and refuses any that does not', async () => {
    const device = await open({ gpu: await watchedGpu(() => {}, hardware), emulateDot: true });
    expect(device.info).toMatchObject({
      kind: 'hardware',
      name: 'Acme GPU',
      variant: 'dot4-emulated',
    });
    const a = device.tensor(new Array(13 * 5).fill(-128), [13, 5], 'i8');
    expect(new Set(await matmul(a, a, { result: 'i32' }).read())).toEqual(new Set([5 * 128 * 128]));

    const miscompiling = await watchedGpu((raw) => {
      const create = raw.createShaderModule.bind(raw);
      raw.createShaderModule = ({ code }) =>
        create({ code: code.replace('dot4I8Packed(a, b)', 'i32(dot4U8Packed(a, b))') });
    }, hardware);
    await expect(open({ gpu: miscompiling })).rejects.toMatchObject({
      code: 'unavailable',
      message: expect.stringContaining('Acme GPU got a known product wrong'),
    });
  });

  test('lets Node exit with work queued and the device open', () => {
    const { status, stdout } = runNode(`
      const device = (globalThis.kept = await openDevice('webgpu'));
      console.log((await cast(device.tensor([2]), 'f16').read())[0]);
      cast(device.zeros([100001]), 'f16');`);
    expect([status, stdout]).toEqual([0, '2\n']);
  });
});

test('says how to install the optional package', () => {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const path of ['dist/lib', 'package.json']) {
    cpSync(join(root, path), join(folder, path), { recursive: true });
  }
  const program = `await openDevice('webgpu').catch((e) => console.log(e.code, e.message));`;
  const { stdout, stderr } = runNode(program, folder);
  expect(stdout, stderr).toMatch(/^unavailable .*npm install webgpu/);
});
