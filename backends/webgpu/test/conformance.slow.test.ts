import { runConformance } from '@lowbit/conformance';
import { allCases } from '@lowbit/conformance/ops/index';
import { ofEachOp, sizeOf } from '@lowbit/conformance/sample';
import {
  Device,
  elementCount,
  errorMetrics,
  integerRange,
  matmul,
  prepack,
  type SignedCodeType,
  uniformValues,
  viewAlignment,
} from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Pace, submissionSeconds } from '../src/pace.ts';
import { defaultLanes } from '../src/step.ts';
import { findAdapter, findGpu } from '../src/gpu.ts';
import { hasAdapter, openTestDevice } from './adapter.ts';
import { stepsOf } from './steps.ts';

async function expectConformance(device: Device, filter?: RegExp): Promise<void> {
  const { results, passed } = await runConformance(device, { filter });
  expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
  expect(passed).toBeGreaterThan(20);
}

function randomCodes(on: Device, dtype: SignedCodeType, shape: number[]) {
  const [min, max] = integerRange(dtype);
  const values = uniformValues(elementCount(shape), {
    seed: 1,
    stream: elementCount(shape) + shape.length,
  });
  return on.tensor(
    values.map((u) => min + Math.floor(u * (max - min + 1))),
    shape,
    dtype,
  );
}

describe.skipIf(!hasAdapter)('webgpu within the default limits', () => {
  let device: Device;
  beforeAll(async () => void (device = await openTestDevice()));
  afterAll(() => device.close());

  async function onBoth<T>(run: (on: Device) => Promise<T>): Promise<[actual: T, expected: T]> {
    const oracle = await Device.open(reference);
    return Promise.all([run(device), run(oracle)]).finally(() => oracle.close());
  }

  test('conforms', () => expectConformance(device));

  test('gives the same bits with a submission for each workgroup', async () => {
    const several = allCases().filter(
      (item) =>
        sizeOf(item) < 60_000 &&
        !item.nonFinite &&
        stepsOf(item.spec).some(({ workgroups }) => workgroups > 1),
    );
    const names = ofEachOp(several, 1).map(({ name }) => name);
    const run = () => runConformance(device, { filter: (name) => names.includes(name) });
    const whole = await run();
    const pace = vi.spyOn(Pace.prototype, 'seconds').mockReturnValue(submissionSeconds);
    onTestFinished(() => pace.mockRestore());
    expect(whole.passed).toBe(names.length);
    expect(names.length).toBeGreaterThan(20);
    expect(await run()).toEqual(whole);
  });

  test('rounds an f32 sum of several steps as one unbroken sum', async () => {
    // Each product after the first is too small to change the sum, unless they are added up apart.
    const [m, n, k] = [13, 5, 2 ** 17 + 40];
    const [a, b] = [m, n].map((rows) => {
      const values = new Float32Array(rows * k).fill(2 ** -13);
      for (let row = 0; row < rows; row++) values[row * k] = 2 ** row;
      return device.tensor(values, [rows, k]);
    });
    const expected = Float32Array.from(
      { length: m * n },
      (_, i) => 2 ** (Math.floor(i / n) + (i % n)),
    );
    expect(await matmul(a, b).read()).toEqual(expected);
  });

  test('asks for its 256 lanes in compatibility mode', async () => {
    const gpu = await findGpu();
    const requestAdapter = () => gpu.requestAdapter({ featureLevel: 'compatibility' });
    const compatible = { wgslLanguageFeatures: gpu.wgslLanguageFeatures, requestAdapter } as GPU;
    const plain = await (await findAdapter(compatible)).requestDevice();
    expect(plain.limits.maxComputeInvocationsPerWorkgroup).toBe(128);
    plain.destroy();
    const opened = await openTestDevice({ gpu: compatible });
    await expectConformance(opened, /^(driver|gemm 1x19x37x71)/).finally(() => opened.close());
  });

  test('conforms without dot4I8Packed, in every kernel that uses it', async () => {
    const emulating = await openTestDevice({ emulateDot: true });
    const filter =
      /^(peak i8|gemm 1x(19x37x71|5x5x5|2x70x200) a=i|attention i8 .*=(20x70|40x200) dim=32\/|ssd i8 .*dim=19)/;
    await expectConformance(emulating, filter).finally(() => emulating.close());
  });

  test.each<[string, SignedCodeType, number, number, number, number, boolean]>([
    ['bits', 'i1', 1, 20, 24, 256, false],
    ['long rows of bits', 'i1', 1, 3, 40, 5000, true],
    ['in large tiles, more than a band deep', 'i8', 8, 1025, 132, 4, false],
  ])('multiplies %s as the reference does', async (_, dtype, batch, m, n, k, transposeB) => {
    const [actual, expected] = await onBoth(async (on) => {
      const b = randomCodes(on, dtype, transposeB ? [batch, k, n] : [batch, n, k]);
      return matmul(randomCodes(on, dtype, [batch, m, k]), b, {
        transposeB,
        result: 'i32',
      }).readBytes();
    });
    expect(Buffer.compare(actual, expected)).toBe(0);
  });

  test.each(['i1', 'i8'] as const)('multiplies %s by prepacked bits', async (dtype) => {
    const [actual, expected] = await onBoth((on) => {
      const b = prepack(randomCodes(on, 'i1', [37, 150]));
      return matmul(randomCodes(on, dtype, [20, 150]), b, { result: 'i32' }).read();
    });
    expect(actual).toEqual(expected);
  });

  test('carries the state of a scan from one segment to the next', async () => {
    const sizes = { batch: 1, tokens: 260, heads: 1, headDim: 8192, groups: 1, stateDim: 1 };
    const spec = { op: 'ssd', ...sizes, chunk: 1, precision: 'i8' } as const;
    expect(stepsOf(spec).some(({ params }) => params?.firstChunk)).toBe(true);
    const [actual, expected] = await onBoth(async (on) => {
      const filled = (length: number, value: number) =>
        on.tensor(new Float32Array(length).fill(value));
      const { tokens, headDim } = sizes;
      const [b, c] = [randomCodes(on, 'i8', [tokens]), randomCodes(on, 'i8', [tokens, 1])];
      const x = on.tensor(uniformValues(tokens * headDim, { seed: 2 }));
      const [state, y] = [filled(headDim, 0.5), on.empty([tokens, headDim])];
      const fixed = { dt: filled(tokens, 0.25), a: filled(1, -0.5), skip: filled(1, 0) };
      on.run(spec, { x, b, c, ...fixed, scales: filled(3 + 2 * headDim, 2 ** -7), state, y });
      return Promise.all([y.read(), state.read()]);
    });
    for (const i of [0, 1])
      expect(errorMetrics(actual[i], expected[i]).relativeL2).toBeLessThan(1e-5);
  });

  test('writes and reads the last elements of the largest tensor', async () => {
    const length = device.info.maxTensorBytes / 4;
    const [whole, tail] = [device.empty([length]), device.empty([3])];
    const end = { dtype: 'f32', offset: length - 3 } as const;
    device.run(
      { op: 'paste', ...end, outer: 1, length: 3, targetLength: length },
      { x: device.tensor([1, 2, 3]), y: whole },
    );
    device.run(
      { op: 'copy', ...end, length, shape: [1, 1, 1, 1, 3], strides: [0, 0, 0, 0, 1] },
      { x: whole, y: tail },
    );
    expect([...(await tail.read())]).toEqual([1, 2, 3]);
    const lastBytes = whole.view(4 * length - viewAlignment, 'f32', [viewAlignment / 4]);
    expect([...(await lastBytes.read()).slice(-3)]).toEqual([1, 2, 3]);
  });

  test('splits a dispatch of more than 65,535 workgroups', async () => {
    // Each workgroup repeats one element of x along a row of y.
    const [rows, cols] = [65_540, defaultLanes];
    const spec = {
      op: 'copy',
      dtype: 'f32',
      length: rows,
      offset: 0,
      shape: [1, 1, 1, rows, cols],
      strides: [0, 0, 0, 1, 0],
    } as const;
    expect(stepsOf(spec)).toMatchObject([{ workgroups: rows }]);
    const x = device.tensor(Float32Array.from({ length: rows }, (_, row) => row + 1));
    const y = device.empty([rows, cols]);
    device.run(spec, { x, y });
    expect((await y.read()).findIndex((value, i) => value !== Math.floor(i / cols) + 1)).toBe(-1);
  });
});
