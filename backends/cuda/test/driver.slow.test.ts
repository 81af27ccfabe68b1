// The addon and the driver, in this process, against the stand-in.
import {
  assign,
  bytesOf,
  compute,
  Device,
  type DType,
  type GemmSpec,
  integerRange,
  lazy,
  quantizingProducts,
  type SignedCodeType,
  signedCodeTypes,
  uniformValues,
} from '@lowbit/core';
import { wasm } from '@lowbit/wasm';
import fc from 'fast-check';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { cuda } from '../src/index.ts';
import { buildStandIn, canBuildStandIn } from './stand-in/build.ts';

async function open(arch = 80): Promise<Device> {
  vi.stubEnv('STAND_IN_ARCH', String(arch));
  const device = await Device.open(cuda);
  // The stand-in stops the process if closing leaves anything behind.
  onTestFinished(() => device.close());
  return device;
}

const fail = (call: string, code: number) => vi.stubEnv('STAND_IN_FAIL', `${call}:${code}`);

function multiply(device: Device, spec: GemmSpec): Promise<Uint8Array> {
  const { batch, m, n, k } = spec;
  const codes = (dtype: DType, rows: number) => {
    const [low, high] = integerRange(dtype as SignedCodeType);
    const units = uniformValues(batch * rows * k, { seed: rows });
    return device.tensor(
      units.map((u) => low + Math.floor(u * (high - low + 1))),
      undefined,
      dtype,
    );
  };
  const c = device.empty([batch * m * n], 'i32');
  device.run(spec, { a: codes(spec.a.dtype, m), b: codes(spec.b.dtype, n), c });
  return c.read().then(bytesOf);
}

describe.skipIf(!canBuildStandIn)('the CUDA driver', () => {
  let standIn: Record<string, string>;

  beforeAll(async () => void (standIn = await buildStandIn()));
  beforeEach(() => Object.entries(standIn).forEach(([name, value]) => vi.stubEnv(name, value)));
  afterEach(() => void vi.unstubAllEnvs());

  it.each([72, 75, 80, 90])(
    'gives the integer products of wasm, bit for bit, as sm_%i',
    async (arch) => {
      const [gpu, cpu] = [await open(arch), await Device.open(wasm, { threads: 1 })];
      onTestFinished(() => cpu.close());
      const side = fc.record({
        dtype: fc.constantFrom(...signedCodeTypes),
        layout: fc.constantFrom('rows', 'transposed'),
        scales: fc.constant('none'),
        offsets: fc.constant(false),
      });
      const upTo = (max: number) => fc.noBias(fc.integer({ min: 1, max }));
      const shapes = fc.record({
        batch: upTo(2),
        m: upTo(300),
        n: upTo(300),
        k: upTo(400),
        a: side,
        b: side,
      });
      const agree = fc.asyncProperty(shapes, async (shape) => {
        const spec: GemmSpec = { op: 'gemm', ...shape, result: 'i32' };
        expect(Buffer.compare(await multiply(gpu, spec), await multiply(cpu, spec))).toBe(0);
      });
      await fc.assert(agree, { seed: arch, numRuns: 12 });
    },
  );

  /** Steps with changing scalars, uploads and lengths, none of which is waited for. */
  async function repeatedSteps(device: Device): Promise<number[][]> {
    const x = device.zeros([1203]);
    const reads = [0, 1, 2, 3, 4, 5, 6, 7].map((step) => {
      device.scope(() => {
        const length = step === 5 ? 7 : x.length;
        const noise = device.tensor(uniformValues(x.length, { seed: step >> 1 }));
        const twice = compute(
          lazy(noise)
            .mul(2)
            .add(device.zeros([x.length])),
        );
        assign(x, lazy(x).mul(0.5).add(twice));
        const start = x.view(0, 'f32', [length]);
        assign(start, lazy(start).add(step));
      });
      return x.read();
    });
    return (await Promise.all(reads)).map((values) => [...values]);
  }

  it.each([
    ['as graphs', undefined, true],
    ['when no graph can be made', 'cuGraphInstantiate_v2', false],
    ['when no graph can be changed', 'cuGraphExecKernelNodeSetParams', false],
  ])('runs repeated steps %s, to the bits of single launches', async (_, refused, fewer) => {
    const device = await open();
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
    const expected = await repeatedSteps(device);
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', undefined);
    if (refused) fail(refused, 2);
    const before = device.workCounts();
    expect(await repeatedSteps(device)).toEqual(expected);
    const { launches, driverCalls } = device.workCounts();
    expect(driverCalls - before.driverCalls < launches - before.launches).toBe(fewer);
  });

  it("changes one node for all of a long step's random keys", async () => {
    const device = await open();
    const x = device.tensor(uniformValues(32 * 64, { seed: 0 }), [32, 64]);
    const side = { x, kind: 'symmetric', bits: 8, per: 'row' } as const;
    const resultsAt = (step: number) => {
      const products = device.scope(() => {
        for (let index = 0; index < 32; index++) device.zeros([1]);
        return [0, 1, 2].flatMap((stream) => {
          const a = { ...side, random: { seed: 0, stream, step } };
          return quantizingProducts([{ a, b: side, transposeB: true }], []).results;
        });
      });
      return Promise.all(products.map((y) => y.read().finally(() => y.dispose())));
    };
    for (const step of [0, 1, 2]) await resultsAt(step);
    const before = device.workCounts().driverCalls;
    const results = await resultsAt(3);
    expect(device.workCounts().driverCalls - before).toBe(2);
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
    expect(await resultsAt(3)).toEqual(results);
    expect(await resultsAt(2)).not.toEqual(results);
  });

  it('says that it is emulated', async () => {
    const { info } = await open(72);
    expect(info).toMatchObject({ kind: 'emulated', variant: 'dp4a', details: { arch: 'sm_72' } });
  });

  it('keeps the event loop turning while it waits, and times by events', async () => {
    const device = await open();
    const [a, b, sums] = [0, 1, 2].map(() => device.zeros([768]));
    let turns = 0;
    const timer = setInterval(() => turns++, 1);
    onTestFinished(() => clearInterval(timer));
    const start = performance.now();
    const spec = { op: 'peak', arithmetic: 'f32', lanes: 768, depth: 2 ** 20 } as const;
    const ns = await device.timeNs(() => device.run(spec, { a, b, sums }));
    expect(turns).toBeGreaterThan(2);
    expect(ns).toBeGreaterThan(1e6);
    expect(ns).toBeLessThan((performance.now() - start) * 1e6);
  });

  it('moves a tensor of several staging blocks, and finishes reads that a close overtakes', async () => {
    const device = await open();
    const values = uniformValues(2_500_001, { seed: 1 });
    const reading = device.tensor(values).read();
    await device.close();
    expect(Buffer.compare(bytesOf(await reading), bytesOf(values))).toBe(0);
  });

  it('holds the stream while timed work is queued, and lets go when queueing throws', async () => {
    const device = await open();
    const slip = () => {
      throw new Error('slip');
    };
    await expect(async () => device.timeNs(slip)).rejects.toThrow('slip');
    expect([...(await device.tensor([7]).read())]).toEqual([7]);
    fail('cuLaunchHostFunc', 1);
    await expect(async () => device.timeNs(() => undefined)).rejects.toThrow('cuLaunchHostFunc');
  });

  it('pins no memory for a second long read', async () => {
    const tensor = (await open()).zeros([2 ** 25 + 2 ** 22]);
    await tensor.read();
    fail('cuMemHostAlloc', 2);
    expect(await tensor.read()).toHaveLength(tensor.length);
  });

  it.each([
    [80, '', 'mma-m16n8k32', undefined],
    [90, '', 'wgmma', undefined],
    [90, '0', 'mma-m16n8k32', 'i8'],
  ])(
    'as sm_%i with LOWBIT_CUDA_WGMMA=%s is %s, and misses the peak %s',
    async (arch, setting, variant, roof) => {
      vi.stubEnv('LOWBIT_CUDA_WGMMA', setting);
      const { info } = await open(arch);
      expect([info.variant, info.details.unreachedRoof]).toEqual([variant, roof]);
    },
  );

  it.each([72, 80])('refuses too much memory as sm_%i, and reuses what was freed', async (arch) => {
    const device = await open(arch);
    const first = device.empty([2 ** 24]);
    const tooMany = 2 ** 28 - 2 ** 23;
    expect(() => device.empty([tooMany])).toThrow(
      expect.objectContaining({ code: 'out-of-memory' }),
    );
    first.dispose();
    expect(device.empty([tooMany]).length).toBe(tooMany);
  });

  it.each([
    ['cuLaunchKernel', 701, 'CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES'],
    ['cuMemcpyHtoDAsync_v2', 1, 'CUDA_ERROR_INVALID_VALUE'],
    ['cuMemcpyDtoHAsync_v2', 1, 'CUDA_ERROR_INVALID_VALUE'],
    ['cuEventSynchronize', 700, 'CUDA_ERROR_ILLEGAL_ADDRESS'],
    ['cuEventRecord', 9999, 'error 9999'],
  ])('reports a failure of %s', async (call, code, name) => {
    const device = await open();
    const work = async () => {
      const y = device.empty([3], 'f16');
      device.run(
        { op: 'convert', length: 3, from: 'f32', to: 'f16' },
        { x: device.tensor([1, 2, 3]), y },
      );
      await y.read();
    };
    fail(call, code);
    await expect(work()).rejects.toMatchObject({
      name: 'LowbitError',
      code: 'device-failure',
      message: expect.stringContaining(`${call} failed with ${name}`),
    });
  });

  it("rejects the next wait after a kernel's fault, and can then be opened again", async () => {
    const driver = await cuda.open({});
    const region = { buffer: driver.alloc(256), byteOffset: 4, byteLength: 32 };
    const kernel = driver.kernels.convert?.({ op: 'convert', length: 8, from: 'f32', to: 'f16' });
    kernel?.launch({ x: region, y: region }, {});
    await expect(driver.finish()).rejects.toThrow('CUDA_ERROR_MISALIGNED_ADDRESS');
    await driver.close();
    expect([...(await (await open()).tensor([7]).read())]).toEqual([7]);
  });

  it.each([
    ['no GPU', () => fail('cuInit', 100), /CUDA_ERROR_NO_DEVICE.*CUDA_VISIBLE_DEVICES/],
    ['a wrong answer', () => fail('cuLaunchKernel', 0), /self-check gave/],
    ['refused kernels', () => fail('cuModuleLoadData', 200), /CUDA_ERROR_INVALID_IMAGE/],
    ['an old GPU', () => vi.stubEnv('STAND_IN_ARCH', '53'), /sm_53, but sm_61 is the least/],
    [
      'an old driver',
      () => vi.stubEnv('LOWBIT_CUDA_DRIVER', 'libm.so.6'),
      /too old to have cuInit/,
    ],
    [
      'no driver',
      () => vi.stubEnv('LOWBIT_CUDA_DRIVER', 'libabsent.so'),
      /^no usable NVIDIA driver/,
    ],
    ['no NVRTC', () => vi.stubEnv('LOWBIT_NVRTC', 'libabsent.so'), /no usable kernels for sm_80/],
  ])('is unavailable with %s', async (_, arrange, message) => {
    arrange();
    await expect(Device.open(cuda)).rejects.toMatchObject({
      code: 'unavailable',
      message: expect.stringMatching(message),
    });
  });

  it('compiles again when a cached image is damaged', async () => {
    await (await open(75)).close();
    const folder = join(standIn.LOWBIT_CACHE_DIR, 'cuda', 'sm_75');
    const paths = readdirSync(folder).map((name) => join(folder, name));
    for (const path of paths) writeFileSync(path, 'damaged');
    await open(75);
    const mended = paths.filter((path) => readFileSync(path, 'utf8') !== 'damaged');
    expect(mended.length).toBeGreaterThanOrEqual(1);
  });
});
