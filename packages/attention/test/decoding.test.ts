import { concat, permute, slice, type Tensor } from '@lowbit/core';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { attention, attentionMethods, KvCache, Rope } from '../src/index.ts';
import { distance, normal, normalSample } from './support.ts';

const device = await testDevice();
const swap = (x: Tensor) => permute(x, [0, 2, 1, 3]);
const { q, k, v } = normalSample(device, [2, 4, 150, 16], [2, 2, 150, 16]);

test.each(attentionMethods)('%s gives the same bits in both layouts', async (method) => {
  const out = attention(swap(q), swap(k), swap(v), { method, layout: 'tokens-first' });
  expect(out.shape).toEqual([2, 150, 4, 16]);
  expect(await distance(swap(out), attention(q, k, v, { method }))).toBe(0);
});

describe.each([
  ['halves', 16],
  ['neighbours', 12],
] as const)('a rope on %s of %i channels', (pairs, rotaryDim) => {
  async function turnedOnHost(x: Tensor, start: number) {
    const values = Float32Array.from(await x.read());
    for (let row = 0; row < x.length / 16; row++) {
      for (let pair = 0; pair < rotaryDim / 2; pair++) {
        const i = 16 * row + (pairs === 'halves' ? pair : 2 * pair);
        const j = i + (pairs === 'halves' ? rotaryDim / 2 : 1);
        const angle = (start + (row % x.shape[2])) / 10_000 ** ((2 * pair) / rotaryDim);
        const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
        [values[i], values[j]] = [
          values[i] * cos - values[j] * sin,
          values[j] * cos + values[i] * sin,
        ];
      }
    }
    return device.tensor(values, x.shape);
  }

  test.each(attentionMethods)('fused into %s equals turning first', async (method) => {
    const rope = new Rope(device, { dim: 16, positions: 200, pairs, rotaryDim });
    const late = slice(q, 2, 10, 150);
    const [queries, keys] = [await turnedOnHost(late, 10), await turnedOnHost(k, 0)];
    const fused = attention(late, k, v, { method, rope });
    expect(await distance(fused, attention(queries, keys, v, { method }))).toBeLessThan(2e-4);
  });
});

describe('a cache', () => {
  const sizes = { batch: 2, heads: 2, dim: 16, capacity: 170, valueLimit: 4.5 };
  const rope = new Rope(device, { dim: 16, positions: 170 });

  function decode(cache: KvCache, ends: number[], arrange = (x: Tensor) => x) {
    const outputs = ends.map((end) => {
      const [queries, keys, values] = [q, k, v].map((x) => arrange(slice(x, 2, cache.length, end)));
      cache.append(keys, values);
      return arrange(cache.attend(queries));
    });
    return concat(outputs, 2);
  }

  test.each([
    ['f32', 1e-5],
    ['sage-t', 0.012],
    ['sage-vt', 0.025],
  ] as const)('of %s decodes like causal attention', async (method, limit) => {
    const cache = new KvCache(device, { ...sizes, method, rope, layout: 'tokens-first' });
    const exact = attention(q, k, v, { method: 'f32', causal: true, rope });
    const out = decode(cache, [62, 63, 64, 65, 66, 149, 150], swap);
    expect(await distance(out, exact)).toBeLessThan(limit);
  });

  test('never changes an old token', async () => {
    const cache = new KvCache(device, { ...sizes, method: 'sage-vt' });
    const before = decode(cache, [70]);
    const huge = device.tensor(new Float32Array(64).fill(1e4), [2, 2, 1, 16]);
    cache.append(huge, huge);
    cache.truncate(70);
    expect(await distance(cache.attend(slice(q, 2, 0, 70)), before)).toBe(0);
    expect(cache.bytes).toBeLessThan(0.3 * new KvCache(device, { ...sizes, method: 'f32' }).bytes);
  });

  test('keeps a NaN among 8-bit values visible', async () => {
    const cache = new KvCache(device, {
      heads: 1,
      dim: 2,
      capacity: 4,
      method: 'sage-vt',
      valueLimit: 1,
    });
    const row = normal(device, [1, 1, 1, 2], 1);
    cache.append(row, device.tensor([NaN, 0], row.shape));
    expect((await cache.attend(row).read())[0]).toBeNaN();
  });

  test('refuses what does not fit, and stays as it was', () => {
    const cache = new KvCache(device, sizes);
    expect(() => cache.attend(q)).toThrow('append k and v first');
    cache.append(k, v);
    expect(() => cache.append(k, v)).toThrow('holds 150 of 170 tokens: no room for 150');
    expect(() => cache.append(q, q)).toThrow('the cache has batch 2, 2 heads and dim 16');
    expect(() => cache.append(slice(k, 2, 0, 1), v)).toThrow('k has 1 tokens, but v has 150');
    expect(cache.length).toBe(150);
    const unlimited = { ...sizes, method: 'sage-vt', valueLimit: undefined } as const;
    expect(() => new KvCache(device, unlimited)).toThrow('needs valueLimit');
  });
});

test('takes the frequencies of a rope in place of its base', async () => {
  const sizes = { dim: 4, positions: 3 };
  const rope = new Rope(device, { ...sizes, frequencies: [0.25, 0.5] });
  const rotated = await rope.rotate(device.tensor([1, 1, 0, 0], [1, 4]), 2).read();
  const expected = [Math.cos(0.5), Math.cos(1), Math.sin(0.5), Math.sin(1)];
  expect([...rotated]).toEqual(expected.map((value) => expect.closeTo(value, 6)));
  for (const wrong of [
    { frequencies: [1] },
    { frequencies: [1, NaN] },
    { frequencies: [1, 1], base: 10 },
  ])
    expect(() => new Rope(device, { ...sizes, ...wrong })).toThrow(/frequencies/);
});
