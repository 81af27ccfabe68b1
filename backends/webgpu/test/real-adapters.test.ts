// What real GPUs ask for and software adapters do not.
import { cast, Device, type KernelSpec, operandsOf, scalarNamesOf } from '@lowbit/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startDawn } from '../src/gpu.ts';
import { openDriver } from '../src/open.ts';
import { type Pass, recordingGpu } from './recording-gpu.ts';

const roomy = { maxBufferSize: 2 ** 31, maxStorageBufferBindingSize: 2 ** 31 };

async function open(limits?: Parameters<typeof recordingGpu>[0]) {
  const recording = recordingGpu(limits);
  const device = await Device.open({ name: 'webgpu', open: () => openDriver(recording) });
  return { device, ...recording };
}

function launch(device: Device, spec: KernelSpec): void {
  device.scope(() => {
    const operands = Object.entries(operandsOf(spec)).map(([name, { dtype, length }]) => [
      name,
      device.empty([length], dtype),
    ]);
    const scalars = scalarNamesOf(spec).map((name) => [name, 1]);
    device.run(spec, Object.fromEntries(operands), Object.fromEntries(scalars));
  });
}

const dispatchesOf = (passes: Pass[]) => passes.flatMap(({ dispatches }) => dispatches);

/** The largest part of the most dispatched shader's workgroups that one submission holds. */
function largestShare(submissions: Pass[][]): number {
  const all = dispatchesOf(submissions.flat());
  const uses = (code: string) => all.filter((dispatch) => dispatch.code === code).length;
  const [main] = [...new Set(all.map(({ code }) => code))].sort((a, b) => uses(b) - uses(a));
  const workgroups = (passes: Pass[]) =>
    dispatchesOf(passes).reduce((sum, each) => sum + (each.code === main ? each.workgroups : 0), 0);
  return Math.max(...submissions.map(workgroups)) / workgroups(submissions.flat());
}

function product(dtype: string, m: number, n: number, k: number) {
  const side = { dtype, layout: 'rows', scales: 'none', offsets: false };
  return { op: 'gemm', batch: 1, m, n, k, a: side, b: side, result: 'f32' } as KernelSpec;
}

const attention = (precision: string, heads: number, tokens: number, dim: number) => ({
  op: 'attention',
  ...{ batch: 1, heads, kvHeads: heads, queries: tokens, keys: tokens, dim, valueDim: dim },
  ...{ precision, causal: false, queryGroup: 32, keyGroup: 64 },
});

const optimizer = (state: string) => ({
  op: 'optimizer-step',
  ...{ rule: 'adamw', shape: [2 ** 14, 2 ** 14], weights: 'f32', grad: 'f32', state },
});

const graph = { rows: 2 ** 20, sources: 2 ** 20, edges: 2 ** 26, heads: 1, cols: 256 };
const features = { ...graph, features: 'f32' };
const unscaled = { weights: 'none', edgeIds: false, rowScales: false, colScales: false };
const scan = { batch: 8, tokens: 16_384, heads: 32, headDim: 64, groups: 1, stateDim: 128 };

/** The least time that work takes on an old laptop's GPU, from its own count of operations or bytes. */
const forProducts = (count: number) => count / 25e9;
const forBytes = (count: number) => count / 12e9;

const large: [string, object, number][] = [
  ['f32 product', product('f32', 8192, 8192, 8192), forProducts(8192 ** 3)],
  ['int8 product', product('i8', 8192, 8192, 8192), forProducts(8192 ** 3)],
  ['int4 product', product('i4', 8192, 8192, 8192), forProducts(8192 ** 3)],
  ['1-bit product', product('i1', 8192, 8192, 8192), forProducts(8192 ** 3 / 16)],
  ['product of one deep tile', product('f32', 64, 64, 2 ** 23), 8 * forProducts(2 ** 35)],
  ...['f32', 'i8-f16', 'i8'].map((precision) => [
    `${precision} attention`,
    attention(precision, 128, 4096, 128),
    forProducts(128 * 4096 ** 2 * 256),
  ]),
  ['long attention', attention('f32', 8, 16_384, 64), forProducts(8 * 16_384 ** 2 * 128)],
  ...['f32', 'block8', 'rank1', 'polar4', 'companded'].map((state) => [
    `${state} optimizer step`,
    optimizer(state),
    forBytes(2 ** 28 * (state === 'f32' ? 28 : 14)),
  ]),
  ['spmm', { op: 'spmm', batch: 1, ...features, ...unscaled }, forBytes(2 ** 26 * 1024)],
  ['sddmm', { op: 'sddmm', combine: 'dot', ...features }, forBytes(2 ** 26 * 1024)],
  ['scan', { op: 'ssd', ...scan, chunk: 64, precision: 'f32' }, forProducts(2 ** 28 * 256)],
  ['sort', { op: 'sort', length: 2 ** 27 }, forBytes(2 ** 27 * 16 * 11)],
  [
    'peak',
    { op: 'peak', arithmetic: 'f32', lanes: 196_608, depth: 2 ** 20 },
    forProducts(3 * 2 ** 36),
  ],
];

describe("a GPU's watchdog", () => {
  test.each(large)('is not tripped by a large %s', async (_, spec, seconds) => {
    const { device, submissions } = await open(roomy);
    for (let i = 0; i < 8; i++) launch(device, spec);
    await device.finish();
    expect(8 * seconds).toBeGreaterThan(2);
    expect(8 * seconds * largestShare(submissions)).toBeLessThan(1);
    const sizes = dispatchesOf(submissions.flat()).map(({ workgroups }) => workgroups);
    expect(Math.max(...sizes)).toBeLessThanOrEqual(65_535);
  });

  test('is not tripped by many kernels or clears that are each short', async () => {
    const { device, submissions } = await open(roomy);
    for (let i = 0; i < 200; i++) launch(device, product('f32', 1024, 1024, 1024));
    await device.finish();
    expect(forProducts(200 * 2 ** 30) * largestShare(submissions.splice(0))).toBeLessThan(1);
    for (let i = 0; i < 50; i++) device.zeros([2 ** 28]).dispose();
    await device.finish();
    expect(forBytes(50 * 2 ** 30) / submissions.length).toBeLessThan(1);
  });

  test.each([
    { seconds: 0.05, least: 1, most: 1 },
    { seconds: 2, least: 8, most: 9 },
    { seconds: 20, least: 80, most: 120 },
  ])(
    'lets a product that took $seconds s run in $least parts',
    async ({ seconds, least, most }) => {
      let nowMs = 0;
      const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
      onTestFinished(() => clock.mockRestore());
      const { device, queue, submissions } = await open(roomy);
      queue.onSubmittedWorkDone = () =>
        Promise.resolve().then(() => void (nowMs += 1000 * seconds));
      const partsOf = async (dtype: string) => {
        launch(device, product(dtype, 8192, 8192, 8192));
        await device.finish();
        return submissions.splice(0).length;
      };
      expect(await partsOf('f32')).toBeGreaterThan(100);
      expect(await partsOf('f32')).toSatisfy((parts) => parts >= least && parts <= most);
      // One shader's speed says nothing of another's.
      expect(await partsOf('i8')).toBeGreaterThan(100);
    },
  );

  test('lets a quick step of many shaders run whole, but not more of it than is known to fit', async () => {
    let nowMs = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
    onTestFinished(() => clock.mockRestore());
    const { device, queue, submissions } = await open(roomy);
    queue.onSubmittedWorkDone = () => Promise.resolve().then(() => void (nowMs += 200));
    const partsOf = async (steps: number) => {
      const products = ['f32', 'i8', 'i1'].map((dtype) => product(dtype, 4096, 4096, 4096));
      for (let step = 0; step < steps; step++)
        device.scope(() => products.forEach((spec) => launch(device, spec)));
      await device.finish();
      return submissions.splice(0).length;
    };
    expect(await partsOf(1)).toBeGreaterThan(10);
    expect(await partsOf(1)).toBe(1);
    expect(await partsOf(10)).toBeGreaterThanOrEqual(9);
  });
});

test('work that is too large for the buffers is unsupported', async () => {
  const { device } = await open();
  for (const spec of [
    product('f32', 8192, 8192, 8192),
    attention('i8', 128, 4096, 128),
    optimizer('rank1'),
  ]) {
    expect(device.supports(spec)).toEqual({
      ok: false,
      reason: expect.stringMatching(/needs a tensor \w+ of \d+ bytes, .* at most 134217728$/),
    });
  }
});

describe('timestamps', () => {
  const starts = {
    nothing() {},
    'a clear': (device: Device) => device.zeros([4]),
    'a clear and a kernel': (device: Device) => cast(device.zeros([4]), 'f16'),
    'a write and a kernel': (device: Device) => cast(device.tensor([1]), 'f16').write([2]),
    'a long product': (device: Device) => launch(device, product('f32', 4096, 4096, 4096)),
  };

  test.each(Object.entries(starts))('come from passes with a dispatch, for %s', async (_, work) => {
    const { device, submissions } = await open();
    await device.timeNs(() => work(device));
    const timed = submissions.flat().filter((pass) => pass.timed);
    expect(timed.length).toBeGreaterThan(0);
    expect(timed.filter(({ dispatches }) => dispatches.length === 0)).toEqual([]);
  });

  test('add no dispatch to work that is all kernels', async () => {
    const { device, submissions } = await open();
    await device.timeNs(() => cast(device.empty([4]), 'f16'));
    expect(dispatchesOf(submissions.flat())).toHaveLength(1);
  });

  test.each([
    [1000n, 1500n, 500],
    [0n, 1500n, 0],
    [1000n, 0n, 0],
    [1500n, 1000n, 0],
  ])('of %d and %d give %d ns', async (start, end, ns) => {
    const { device, timestamps } = await open();
    timestamps.set([start, end]);
    expect(await device.timeNs(() => device.zeros([4]))).toBe(ns);
  });
});

test('an adapter with only 128 lanes is refused at once', async () => {
  await expect(open({ maxComputeInvocationsPerWorkgroup: 128 })).rejects.toMatchObject({
    code: 'unavailable',
    message: expect.stringContaining('maxComputeInvocationsPerWorkgroup is 128'),
  });
});

test.each([
  ['nvidia', 'ampere', false],
  ['mesa', 'llvmpipe', false],
  ['google', 'swiftshader', true],
])('Dawn on %s %s has the workaround for SwiftShader: %s', async (vendor, architecture, has) => {
  const stop = vi.fn(async () => {});
  const names = { vendor, architecture, device: '', description: '' };
  const disabled = await startDawn(String, async () => names, stop);
  expect(disabled).toContain('timestamp_quantization');
  expect(disabled.includes('zero_initialize_workgroup_memory')).toBe(has);
  expect(stop).toHaveBeenCalledTimes(has ? 1 : 0);
});
