import { errorMetrics, lazy, compute, normalValues } from '@lowbit/core';
import { openSafetensors } from '@lowbit/io/tensor-file';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  attention,
  attentionError,
  type AttentionOptions,
  chooseAttentionMethod,
  simulateAttention,
  type SimulationOptions,
} from '../src/index.ts';
import { roundToFormat } from '../src/simulate.ts';
import { distance, normalSample } from './support.ts';

const device = await testDevice();
const matrix = (rows: number[][]) =>
  device.tensor(rows.flat(), [1, 1, rows.length, rows[0].length]);
const near = (values: number[], digits: number) => values.map((x) => expect.closeTo(x, digits));
const sageMethods = ['sage-t', 'sage-b', 'sage-vt', 'sage-vb'] as const;

test.each([
  ['f32', [-0.229049, 2.250112, -1.333206, 0.476122], 5],
  ['sage-b', [-0.226271, 2.255533, -1.333379, 0.475987], 4],
  ['sage-vb', [-0.224452, 2.252205, -1.332128, 0.479477], 4],
] as const)('%s gives a small example its known values', async (method, expected, digits) => {
  const q = device.tensor([1, -2, 0.75, 3, 0.5, 1.25, -1, 2], [1, 1, 2, 4]);
  const keys = [10, 1, 0, -1, 11, -1, 0.5, 0, 9.5, 0.5, -2, 1.5];
  const k = device.tensor(keys, [1, 1, 3, 4]);
  const v = device.tensor([1, -2, 0.25, 3, -1.5, 0.5], [1, 1, 3, 2]);
  expect([...(await attention(q, k, v, { method }).read())]).toEqual(near([...expected], digits));
  expect([...(await k.read())]).toEqual(keys);
});

test.each([64, 128])('normal inputs of dim %i keep their accuracy', async (dim) => {
  const sample = normalSample(device, [1, 1, 1024, dim]);
  const errors = [];
  for (const method of sageMethods) {
    const { cosine, relativeL1 } = await attentionError(sample, { method });
    expect(cosine).toBeGreaterThanOrEqual(method.includes('v') ? 0.999 : 0.9998);
    expect(relativeL1).toBeLessThanOrEqual(method.includes('v') ? 0.04 : 0.02);
    errors.push(relativeL1);
  }
  const perTensor = await attentionError(sample, { granularity: 'tensor' });
  expect(errors[0]).toBeLessThan(errors[1]);
  expect(errors[1]).toBeLessThan(perTensor.relativeL1);
});

test('smoothing removes outlier channels of the keys', async () => {
  const shape = [1, 1, 1024, 64];
  const keys = normalValues(1024 * 64, { seed: 4 }).map((x, i) => (i % 16 === 0 ? x + 50 : x));
  const sample = { ...normalSample(device, shape), k: device.tensor(keys, shape, 'f16') };
  const smooth = await attentionError(sample);
  const rough = await attentionError(sample, { smoothKeys: false });
  expect(rough.relativeL1).toBeGreaterThanOrEqual(5 * smooth.relativeL1);
});

test('8-bit weights lose a flat tail, and the adaptive choice notices', async () => {
  const rows = (first: number[], rest: number[]) => matrix([first, ...Array(1023).fill(rest)]);
  const peaked = { q: matrix([[1]]), k: rows([6], [0]), v: rows([1, 0], [0, 1]) };
  const run = async (options: AttentionOptions) => [
    ...(await attention(peaked.q, peaked.k, peaked.v, options).read()),
  ];
  expect(await run({ method: 'sage-b' })).toEqual(near([0.283, 0.717], 2.7));
  expect(await run({ method: 'sage-vb' })).toEqual(near([0.283, 0], 2.7));
  const mild = normalSample(device, [1, 1, 256, 64]);
  expect((await chooseAttentionMethod([mild])).method).toBe('sage-vb');
  expect(await chooseAttentionMethod([mild, peaked])).toEqual({
    method: 'sage-b',
    worstCosine: expect.closeTo(0.37, 2),
    worstError: expect.closeTo(0.93, 2),
  });
  await expect(chooseAttentionMethod([])).rejects.toThrow('one or more samples');
});

describe('simulated formats', () => {
  const { q, k, v } = normalSample(device, [1, 1, 1024, 64]);
  const exact = attention(q, k, v, { method: 'f32' });
  const errorOf = (options: SimulationOptions) =>
    distance(simulateAttention(q, k, v, options), exact);

  test.each([
    ['sage-b', 'f16'],
    ['sage-vb', 'int8'],
  ] as const)('agree with the kernel of %s', async (method, valueFormat) => {
    const { q, k, v } = normalSample(device, [2, 4, 150, 24], [2, 2, 140, 24]);
    const simulated = simulateAttention(q, k, v, { valueFormat, causal: true });
    const real = attention(q, k, v, { method, causal: true });
    expect(await distance(simulated, real)).toBeLessThan(1e-3);
  });

  test('round to the values of 8-bit floats', async () => {
    const x = lazy(device.tensor([1.06, -1.07, 300, 448, 0.003, 0.0009]));
    const rounded = async (format: 'e4m3' | 'e5m2') => [
      ...(await compute(roundToFormat(x, format)).read()),
    ];
    expect(await rounded('e4m3')).toEqual([1, -1.125, 288, 448, 2 ** -8, 0]);
    expect(await rounded('e5m2')).toEqual([1, -1, 320, 448, 1.5 * 2 ** -9, 1.75 * 2 ** -11]);
  });

  test('rank int8 before e4m3 before e5m2 for scores, and f16 first for values', async () => {
    const plain = await errorOf({});
    for (const key of ['scoreFormat', 'valueFormat']) {
      const e4m3 = await errorOf({ [key]: 'e4m3' });
      expect(plain).toBeLessThan(e4m3);
      expect(e4m3).toBeLessThan(await errorOf({ [key]: 'e5m2' }));
    }
  });

  test('lose next to nothing to an f16 accumulator, until it overflows', async () => {
    const change = Math.abs((await errorOf({ accumulator: 'f16' })) - (await errorOf({})));
    expect(change).toBeGreaterThan(0);
    expect(change).toBeLessThan(0.0005);
    const flat = (value: number, accumulator: 'f16' | 'f32') => {
      const values = matrix(Array(4096).fill([value]));
      return simulateAttention(matrix([[0]]), values, values, { accumulator }).read();
    };
    expect((await flat(20, 'f16'))[0]).toBeCloseTo(20, 3);
    expect((await flat(1100, 'f32'))[0]).toBeCloseTo(1100, 1);
    expect((await flat(1100, 'f16'))[0]).toBe(Infinity);
  });
});

describe.skipIf(!process.env.LOWBIT_TEST_DATA)('outside data', () => {
  async function load(path: string) {
    const file = await openSafetensors(
      join(process.env.LOWBIT_TEST_DATA ?? '', `${path}.safetensors`),
    );
    const tensors = await Promise.all(['q', 'k', 'v'].map((name) => file.read(name)));
    const [q, k, v] = tensors.map((tensor) => device.upload(tensor));
    return { file, sample: { q, k, v } };
  }

  test.each([
    [1, [0.0096, 0.0147, 0.0153, 0.0192]],
    [4, [0.0077, 0.0115, 0.0142, 0.0167]],
  ])('the activations of layer %i have their known errors', async (layer, expected) => {
    const { sample } = await load(`data/activations/layer${layer}-qkv`);
    for (const [index, method] of sageMethods.entries()) {
      const error = await attentionError(sample, { method, causal: true });
      const rough = await attentionError(sample, { method, causal: true, smoothKeys: false });
      expect(error.cosine).toBeGreaterThanOrEqual(0.9997);
      expect(Math.abs(error.relativeL1 / expected[index] - 1)).toBeLessThan(0.05);
      expect(error.relativeL1).toBeLessThan(rough.relativeL1);
    }
    expect((await chooseAttentionMethod([sample], { causal: true })).method).toBe('sage-vb');
  });

  test.each(['ragged', 'grouped-causal'])('%s attention matches PyTorch', async (name) => {
    const { file, sample } = await load(`vectors/attention-${name}`);
    const causal = file.metadata.causal.toLowerCase() === 'true';
    const out = await attention(sample.q, sample.k, sample.v, { method: 'f32', causal }).read();
    const expected = await device.upload(await file.read('expected')).read();
    expect(errorMetrics(out, expected).relativeL1).toBeLessThan(1e-5);
  });
});
