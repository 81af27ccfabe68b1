import { compute, dispose, errorMetrics, lazy, slice, type Tensor } from '@lowbit/core';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  attention,
  attentionError,
  attentionMethods,
  chooseAttentionMethod,
  KvCache,
  simulateAttention,
} from '../src/index.ts';
import { distance, normalSample } from './support.ts';

const device = await testDevice();
const { q, k, v } = normalSample(device, [1, 2, 70, 24], [1, 1, 70, 24]);
const times = (x: Tensor, factor: number | Tensor) => compute(lazy(x).mul(factor));

function throughCache(queries: Tensor, keys: Tensor, values: Tensor): Tensor {
  const cache = new KvCache(device, { heads: 1, dim: 24, capacity: 80 });
  for (const [start, end] of [
    [0, 30],
    [30, 70],
  ]) {
    cache.append(slice(keys, 2, start, end), slice(values, 2, start, end));
  }
  return cache.attend(queries);
}

type Way = (queries: Tensor, keys: Tensor, values: Tensor) => Tensor;
const halfWays: Record<string, Way> = {
  'sage-t': (...inputs) => attention(...inputs, { method: 'sage-t', causal: true }),
  'sage-b': (...inputs) => attention(...inputs, { causal: true }),
  'a cache': throughCache,
  'a simulation': (...inputs) => simulateAttention(...inputs, { causal: true }),
};
const exactly: Way = (...inputs) => attention(...inputs, { method: 'f32', causal: true });

describe.each(Object.entries(halfWays))('%s', (_, way) => {
  test.each([70_000, 1e30, 1e-7, 1e-30])('is as accurate with values of %d', async (size) => {
    const usual = await distance(way(q, k, times(v, 1)), exactly(q, k, v));
    const values = times(v, size);
    expect(await distance(way(q, k, values), exactly(q, k, values))).toBeLessThan(1.05 * usual);
  });

  test('keeps tiny values that come before huge ones', async () => {
    const sizes = Array.from({ length: 70 }, (_, token) => [token < 40 ? 1e-12 : 1e12]);
    const values = times(v, device.tensor(sizes));
    for (const [start, end] of [
      [0, 40],
      [40, 70],
    ]) {
      const rows = (run: Way) => slice(run(q, k, values), 2, start, end);
      expect(await distance(rows(way), rows(exactly))).toBeLessThan(0.02);
    }
  });

  test.each([1e5, 1e25, 1e-25])('takes queries of %d against keys of 1 over that', async (size) => {
    const out = way(times(q, size), times(k, 1 / size), v);
    expect(await distance(out, exactly(q, k, v))).toBeLessThan(0.02);
  });
});

test.each(attentionMethods)('%s gives the value of a key that leads by 1e10', async (method) => {
  const keys = device.tensor([[[[70_000], [-70_000], [0]]]]);
  const values = device.tensor([[[[70_000], [1], [2]]]]);
  const out = await attention(slice(keys, 2, 0, 1), keys, values, { method }).read();
  expect(errorMetrics(out, [70_000]).relativeL2).toBeLessThan(1e-3);
});

describe('choosing a method', () => {
  /** One key leads a long flat tail, and all values are 1: 8-bit weights only shrink the output. */
  const sink = () => ({
    q: device.tensor([1], [1, 1, 1, 1]),
    k: device.tensor(new Float32Array(1024).with(0, 6.5), [1, 1, 1024, 1]),
    v: device.tensor(new Float32Array(1024).fill(1), [1, 1, 1024, 1]),
  });

  test('sees an error that leaves the cosine at 1', async () => {
    expect(await chooseAttentionMethod([sink()])).toEqual({
      method: 'sage-b',
      worstCosine: expect.closeTo(1, 6),
      worstError: expect.closeTo(1 - 1 / (1 + 1023 * Math.exp(-6.5)), 2),
    });
    expect((await chooseAttentionMethod([sink()], { maxError: 0.7 })).method).toBe('sage-vb');
  });

  test('acts on the samples as they were at the call', async () => {
    const expected = [await attentionError(sink()), await chooseAttentionMethod([sink(), sink()])];
    const { liveBytes } = device.memory();
    const samples = [sink(), sink()];
    const pending = [attentionError(samples[0]), chooseAttentionMethod(samples)];
    for (const sample of samples) sample.v.write(new Float32Array(1024).fill(NaN));
    dispose(samples.splice(0));
    expect(await Promise.all(pending)).toEqual(expected);
    expect(device.memory().liveBytes).toBe(liveBytes);
  });
});
