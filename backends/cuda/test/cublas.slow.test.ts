// The addon's use of cuBLASLt, and the tuner's own kernels, on the stand-ins of the driver and library.
import { bytesOf, Device, type KernelSpec, operandsOf, uniformValues } from '@lowbit/core';
import { wasm } from '@lowbit/wasm';
import { execFile } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { checkedAddon, cublasIncludes, strictWarnings } from '../scripts/tools.ts';
import { addonSourceFolder, type Gpu, loadAddon } from '../src/addon.ts';
import { compileLibrary } from '../src/build.ts';
import { CudaDriver } from '../src/driver.ts';
import { loadKernels } from '../src/modules.ts';
import { buildStandIn, canBuildStandIn } from './stand-in/build.ts';

// Products that are large enough to be timed would take the stand-in seconds each.
vi.mock('../src/tuner.ts', async (original) => ({ ...(await original()), minTimedWork: 0 }));

const includes = cublasIncludes.flatMap((folder) => ['-isystem', folder]);
const side = (dtype, layout = 'rows') => ({ dtype, layout, scales: 'none', offsets: false });
const bf16 = (layout) => ({ dtype: 'bf16', layout, block: 0, offsets: false });
const sizes = { batch: 1, m: 24, n: 40, k: 16 };
const ofCodes = { op: 'gemm', ...sizes, k: 21, a: side('i8'), b: side('i8'), result: 'i32' };

/** Of small whole numbers, so that every order of summing gives the same. */
function multiply(device: Device, spec: KernelSpec): Promise<Uint8Array> {
  const { a, b, c } = operandsOf(spec);
  const [left, right] = [a, b].map(({ dtype, length }) => {
    const values = uniformValues(length, { seed: length }).map((u) => Math.floor(15 * u) - 7);
    return device.tensor(values, undefined, dtype);
  });
  const result = device.empty([c.length], c.dtype);
  device.scope(() => device.run(spec, { a: left, b: right, c: result }));
  return result.read().then(bytesOf);
}

describe.skipIf(!canBuildStandIn || !cublasIncludes.every(existsSync))('cuBLASLt', () => {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-cublas-'));
  const library = join(folder, 'libcublasLt.so');
  let standIn: Record<string, string>;
  let cpu: Device;

  beforeAll(async () => {
    [standIn, cpu] = await Promise.all([buildStandIn(), Device.open(wasm, { threads: 1 })]);
    const source = fileURLToPath(new URL('stand-in-cublas/cublas.cc', import.meta.url));
    const flags = ['-std=c++17', ...strictWarnings, ...includes];
    await compileLibrary(library, ['g++', ...flags, source, standIn.LOWBIT_CUDA_DRIVER]);
  });

  afterAll(async () => {
    await cpu.close();
    rmSync(folder, { recursive: true });
  });

  /** The stand-in as if it were hardware, with a clock by which the library is the fastest. */
  async function open(settings: Record<string, string> = {}): Promise<Device> {
    for (const [name, value] of Object.entries({
      ...standIn,
      LOWBIT_CUBLASLT: library,
      ...settings,
    }))
      vi.stubEnv(name, value);
    onTestFinished(() => void vi.unstubAllEnvs());
    const addon = loadAddon((await checkedAddon()).path);
    const real = await addon.openGpu(standIn.LOWBIT_CUDA_DRIVER);
    const kernels = await loadKernels(addon, real);
    vi.stubEnv('LOWBIT_CACHE_DIR', mkdtempSync(join(folder, 'cache-')));
    const matmul = vi.fn(real.matmul);
    const gpu: Gpu = {
      ...real,
      facts: { ...real.facts, emulated: false },
      matmul,
      timeNow(enqueue) {
        matmul.mockClear();
        expect(real.timeNow(enqueue)).toBeGreaterThan(0);
        return matmul.mock.calls.length > 0 ? 1 : 2;
      },
    };
    const device = await Device.open({
      name: 'cuda',
      open: async () => new CudaDriver(gpu, kernels),
    });
    onTestFinished(() => device.close());
    return device;
  }

  it("is declared as in NVIDIA's header", async () => {
    const header = join(addonSourceFolder, 'cublas-api.h');
    const flags = ['-std=c++17', '-fsyntax-only', '-DLOWBIT_CHECK_CUBLAS', ...includes, header];
    await expect(promisify(execFile)('g++', flags)).resolves.toBeDefined();
  });

  it('takes the plain products that it is faster at, in every layout', async () => {
    const device = await open();
    const specs = [
      ofCodes,
      { op: 'gemm', ...sizes, a: side('f32', 'transposed'), b: side('f32'), result: 'f32' },
      ...[
        ['rows', 'transposed'],
        ['transposed', 'rows'],
        ['transposed', 'transposed'],
      ].map(([a, b]) => ({ op: 'widening-gemm', ...sizes, a: bf16(a), b: bf16(b) })),
    ];
    for (const spec of specs)
      expect(await multiply(device, spec)).toEqual(await multiply(cpu, spec));
    expect([...device.libraryRuns]).toEqual([['cuBLASLt 12.3.4', specs.length]]);
  });

  it.each([
    ['gets one sum wrong', { STAND_IN_CUBLAS: 'wrong' }],
    ['has no kernel', { STAND_IN_CUBLAS: 'none' }],
    ['refuses to run', { STAND_IN_CUBLAS: 'refusing' }],
    ['is turned off', { LOWBIT_CUBLASLT: 'off' }],
  ])('is not used if it %s', async (_, settings) => {
    const device = await open(settings);
    expect(await multiply(device, ofCodes)).toEqual(await multiply(cpu, ofCodes));
    expect(device.libraryRuns.size).toBe(0);
  });

  it('is checked again at a shape near one where it has won', async () => {
    const device = await open();
    await multiply(device, ofCodes);
    vi.stubEnv('STAND_IN_CUBLAS', 'wrong');
    const near = { ...ofCodes, m: 25 };
    expect(await multiply(device, near)).toEqual(await multiply(cpu, near));
    expect([...device.libraryRuns.values()]).toEqual([1]);
  });

  it('is reported if the library that was named does not load', async () => {
    const device = await open({ LOWBIT_CUBLASLT: 'libm.so.6' });
    expect(() => multiply(device, ofCodes)).toThrow(/LOWBIT_CUBLASLT does not load.*cublasLt/);
  });
});
