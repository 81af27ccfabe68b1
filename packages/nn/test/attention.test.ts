import { Rope } from '@lowbit/attention';
import { concat, Device, elementCount, errorMetrics, slice, type Tensor } from '@lowbit/core';
import { readFileSync } from 'node:fs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { recordingCuda } from '../../../backends/cuda/test/recording-gpu.ts';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { heldAfterForward } from '../scripts/held-memory.ts';

const device = await testDevice();
const init = new nn.Initializer(device, { seed: 5 });
const rope = new Rope(device, { dim: 4, positions: 300 });
const distance = async (a: Tensor, b: Tensor) =>
  errorMetrics(await a.read(), await b.read()).relativeL2;

function wave(seed: number, ...shape: number[]) {
  const values = Array.from({ length: elementCount(shape) }, (_, i) => Math.sin(seed + i * i));
  return new nn.Parameter(device.tensor(values, shape));
}

describe("PyTorch's output and gradients, from fixtures/attention.py", () => {
  const cases = JSON.parse(
    readFileSync(new URL('fixtures/attention.json', import.meta.url), 'utf8'),
  );
  const inputs = [wave(1, 2, 4, 3, 4), wave(2, 2, 2, 5, 4), wave(3, 2, 2, 5, 4)];
  const dout = wave(4, 2, 4, 3, 4).value;
  const swap = (x: nn.Input) => nn.permute(x, [0, 2, 1, 3]);

  function throughLayer(dropout: number) {
    return ({ keyLengths, ...options }) => {
      const layer = new nn.Attention(init, 16, { heads: 4, kvHeads: 2, dropout, ...options });
      const [q, k, v] = inputs.map((x) => nn.reshape(swap(x), [2, x.shape[2], 4 * x.shape[1]]));
      const lengths = keyLengths && device.tensor(keyLengths, [2], 'i32');
      return swap(nn.reshape(layer.forward(q, k, v, { keyLengths: lengths }), [2, 3, 4, 4]));
    };
  }

  /** The way of a backend that has `multihead-attention`, here by its decomposition. */
  function tokensFirst(options) {
    const spy = vi.spyOn(device, 'implements').mockReturnValue(true);
    onTestFinished(() => spy.mockRestore());
    return throughLayer(0)(options);
  }

  describe.each([
    ['dotProductAttention', (options) => nn.dotProductAttention(...inputs, options)],
    ['Attention', throughLayer(0)],
    ['Attention with tokens first', tokensFirst],
    ['the unfused path', throughLayer(1e-12)],
  ])('by %s', (_, attend) => {
    it.each(cases)('$name', async ({ options, out, dq, dk, dv }) => {
      const forward = () => attend({ ...options, rope: options.rope && rope });
      const loss = () => nn.mul(nn.mean(nn.mul(forward(), dout)), dout.length);
      const { gradients } = nn.backward(device, loss);
      const actual = [forward().value, ...inputs.map((input) => gradients.get(input))];
      for (const [index, text] of [out, dq, dk, dv].entries()) {
        const expected = text.split(' ').map(Number);
        expect(errorMetrics(await actual[index].read(), expected).relativeL2).toBeLessThan(2e-6);
      }
    });
  });
});

it('on CUDA, a layer neither transposes nor rotates in passes of its own', async () => {
  const { driver } = recordingCuda();
  const cuda = await Device.open({ name: 'recording', open: async () => driver });
  onTestFinished(() => cuda.close());
  const options = { heads: 4, kvHeads: 2, rope: new Rope(cuda, { dim: 4, positions: 9 }) };
  const layer = new nn.Attention(new nn.Initializer(cuda), 16, options);
  const [q, k, v] = [16, 8, 8].map((width) => new nn.Parameter(cuda.empty([2, 9, width])));
  const run = vi.spyOn(cuda, 'run');
  nn.backward(cuda, () => nn.mean(layer.forward(q, k, v)));
  const ops = run.mock.calls.map(([{ op }]) => op).filter((op) => !['map', 'reduce'].includes(op));
  expect(ops).toEqual(['multihead-attention', 'multihead-attention-backward']);
  expect(cuda.decomposedRuns.size).toBe(0);
});

it('the tape keeps no scores, but under dropout', async () => {
  const x = init.normal([1, 300, 8], 1).value;
  const heldBy = (dropout: number) => {
    const model = new nn.SelfAttention(init, 8, { heads: 2, causal: true, rope, dropout });
    return heldAfterForward(new nn.Trainer(model, 'adamw-f32'), () => nn.mean(model.forward(x)));
  };
  expect(await heldBy(0)).toBeLessThan(6 * x.byteLength);
  expect(await heldBy(0.1)).toBeGreaterThan(2 * 300 * 300 * 4);
});

it('dropout acts in training alone', async () => {
  const x = init.normal([2, 20, 8], 1).value;
  const [plain, dropping] = [0, 0.5].map((dropout) => new nn.Attention(init, 8, { dropout }));
  expect(await distance(dropping.predict(x), plain.predict(x))).toBe(0);
  expect(await distance(dropping.forward(x).value, plain.predict(x))).toBeGreaterThan(0.3);
});

it('shapes that do not fit are refused', () => {
  const [x, y] = [wave(1, 2, 3, 8), wave(1, 3, 3, 8)];
  expect(() => nn.dotProductAttention(x, y, y)).toThrow('the same batch');
  expect(() => nn.dotProductAttention(x, wave(1, 3, 8), x)).toThrow('with one batch');
  expect(() => new nn.Attention(init, 8).forward(x, y)).toThrow('k must be [batch, tokens, 8]');
  expect(() => new nn.Attention(init, 8, { heads: 4, kvHeads: 3 })).toThrow('cannot share');
  expect(() => new nn.SelfAttention(init, 8).forward(x, x.value)).toThrow('no keys but its input');
});

describe('at inference', () => {
  const options = { heads: 4, kvHeads: 2, causal: true, rope };
  const block = () => new nn.Residual(new nn.SelfAttention(init, 16, options));
  const model = new nn.Sequential(block(), block());
  const x = init.normal([2, 70, 16], 1).value;
  const exact = model.predict(x);
  const predict = (start: number, end: number) => model.predict(slice(x, 1, start, end));

  it('a method holds for predict, and not for training', async () => {
    nn.setAttentionMethod(model, 'sage-vb');
    const error = await distance(model.predict(x), exact);
    expect(error).toBeGreaterThan(1e-4);
    expect(error).toBeLessThan(0.02);
    expect(await distance(model.forward(x).value, exact)).toBe(0);
    expect(await distance(nn.setAttentionMethod(model, 'f32').predict(x), exact)).toBe(0);
  });

  it.each([
    ['f32', 1e-6],
    ['sage-t', 0.01],
  ] as const)('a cache of %s decodes as the whole sequence does', async (method, limit) => {
    const before = device.memory().liveBytes;
    const cache = nn.attachKvCache(model, { capacity: 70, batch: 2, method });
    expect(device.memory().liveBytes - before).toBe(cache.bytes);
    const parts = [63, 64, 65, 70].map((end) => predict(cache.length, end));
    expect(await distance(concat(parts, 1), exact)).toBeLessThan(limit);
    expect(() => predict(0, 1)).toThrow('no room');
    cache.truncate(64);
    expect(model.modules().get('layers.1.layers.0')).toMatchObject({ position: 64 });
    expect(await distance(predict(64, 65), parts[2])).toBe(0);
    expect(() => nn.backward(device, () => nn.mean(model.forward(x)))).toThrow('cannot train');
    expect(() => nn.attachKvCache(model, { capacity: 1 })).toThrow('has a cache');
    cache.dispose();
    expect(await distance(model.predict(x), exact)).toBe(0);
  });

  it('a model that cannot take a cache is left without one', () => {
    const mixed = new nn.Sequential(block(), new nn.SelfAttention(init, 16));
    const before = device.memory().liveBytes;
    expect(() => nn.attachKvCache(mixed, { capacity: 4 })).toThrow('only causal attention');
    expect(device.memory().liveBytes).toBe(before);
    expect(() => nn.setAttentionMethod(new nn.Sequential(), 'f32')).toThrow('has no Attention');
  });
});
