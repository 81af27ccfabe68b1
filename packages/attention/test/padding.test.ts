import { concat, slice, type Tensor } from '@lowbit/core';
import { expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { attention, attentionMethods, Rope, simulateAttention } from '../src/index.ts';
import { distance, normalSample } from './support.ts';

const device = await testDevice();
const keyLengths = [150, 64, 1, 77];
const { q, k, v } = normalSample(device, [4, 4, 150, 16], [4, 2, 150, 16]);

async function paddedWith(x: Tensor, filler: number) {
  const values = Float32Array.from(await x.read());
  for (let head = 0; head < 8; head++)
    values.fill(filler, (head * 150 + keyLengths[head >> 1]) * 16, (head + 1) * 150 * 16);
  return device.tensor(values, x.shape);
}

const cut = (x: Tensor, sequence: number, tokens: number) =>
  slice(slice(x, 0, sequence, sequence + 1), 2, 0, tokens);

test.each(attentionMethods)('%s gives what each sequence would alone', async (method) => {
  const alone = keyLengths.map((length, i) =>
    attention(cut(q, i, 150), cut(k, i, length), cut(v, i, length), { method }),
  );
  for (const filler of [0, 1e30, NaN]) {
    const [keys, values] = [await paddedWith(k, filler), await paddedWith(v, filler)];
    const out = attention(q, keys, values, { method, keyLengths });
    expect(await distance(out, concat(alone, 0))).toBeLessThan(method === 'f32' ? 1e-6 : 1e-4);
  }
});

test('padding moves neither the causal mask nor the positions', async () => {
  const rope = new Rope(device, { dim: 16, positions: 150 });
  const options = { method: 'f32', causal: true, rope } as const;
  const [keys, values] = [await paddedWith(k, NaN), await paddedWith(v, NaN)];
  const padded = attention(q, keys, values, { ...options, keyLengths });
  const whole = attention(q, k, v, options);
  expect(await distance(cut(padded, 3, 77), cut(whole, 3, 77))).toBeLessThan(1e-6);
});

test.each(attentionMethods)(
  "%s clamps a tensor's lengths, and gives zeros for none",
  async (method) => {
    const lengths = device.tensor([151, 0, -3, 2 ** 30], [4], 'i32');
    const out = attention(q, k, v, { method, keyLengths: lengths });
    expect(await distance(out, attention(q, k, v, { method, keyLengths: [150, 0, 0, 150] }))).toBe(
      0,
    );
    expect((await slice(out, 0, 1, 3).read()).every((value) => value === 0)).toBe(true);
  },
);

test('the simulation follows sage-b', async () => {
  const options = { keyLengths, causal: true };
  const inputs = [q, await paddedWith(k, NaN), await paddedWith(v, NaN)] as const;
  const simulated = simulateAttention(...inputs, options);
  expect(await distance(simulated, attention(...inputs, options))).toBeLessThan(1e-3);
});

test.each([
  [[1, 2, 3], 'one length for each of 4 sequences, not 3'],
  [[1, 2, 3, 151], 'each of keyLengths'],
  [[1, 2, 3, 0.5], 'each of keyLengths'],
  [4, 'an i32 tensor or an array'],
  [device.zeros([4]), 'an i32 tensor or an array'],
])('lengths that do not fit are refused (%#)', (lengths, message) => {
  expect(() => attention(q, k, v, { keyLengths: lengths })).toThrow(message);
});
