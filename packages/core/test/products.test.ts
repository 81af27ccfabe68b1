import { reference } from '@lowbit/reference';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  cast,
  dequantize,
  Device,
  dispose,
  elementCount,
  errorMetrics,
  linear,
  matmul,
  mm,
  normalValues,
  prepack,
  quantize,
  type Tensor,
} from '../src/index.ts';

const device = await Device.open(reference);
const normal = (shape: number[], seed = 1) =>
  device.tensor(normalValues(elementCount(shape), { seed }), shape);
const list = async (x: Tensor) => Array.from(await x.read());
const blocks = (x: Tensor, bits = 4, block = 32) =>
  quantize(x, { kind: 'affine', bits, per: { block } });
const rows = (x: Tensor) => quantize(x, { kind: 'symmetric', bits: 8, per: 'row' });

async function expectNear(actual: Tensor, expected: Tensor) {
  expect(actual.shape).toEqual(expected.shape);
  expect(errorMetrics(await list(actual), await list(expected)).relativeL2).toBeLessThan(1e-5);
}

describe('mm and linear', () => {
  const [a, b] = [device.tensor([1, 2, 3, 4], [2, 2]), device.tensor([5, 6, 7, 8], [2, 2])];

  it('mm is the plain product, and matmul still transposes b', async () => {
    expect(await list(mm(a, b))).toEqual([19, 22, 43, 50]);
    expect(await list(mm(a, b, { transposeA: true }))).toEqual([26, 30, 38, 44]);
    expect(await list(mm(a, b, { transposeB: true }))).toEqual([17, 23, 39, 53]);
    expect(await list(matmul(a, b))).toEqual([17, 23, 39, 53]);
    expect(mm(normal([5, 2, 3]), normal([5, 3, 4])).shape).toEqual([5, 2, 4]);
  });

  it('linear adds its bias, keeps leading axes, and leaves only its result', async () => {
    const bias = device.tensor([100, 200], [2], 'bf16');
    const before = device.memory().liveBytes;
    const y = linear(a, b, bias);
    expect(device.memory().liveBytes - before).toBe(y.byteLength);
    expect(await list(y)).toEqual([117, 223, 139, 253]);
    expect(linear(a.reshape([2, 1, 2]), b).shape).toEqual([2, 1, 2]);
    expect(linear(bias, b).shape).toEqual([2]);
  });
});

describe('stored weights', () => {
  it('give the product of their values, forward and backward, prepacked or not', async () => {
    const size = fc.integer({ min: 1, max: 5 });
    const scheme = fc.record({
      kind: fc.constantFrom('symmetric', 'affine'),
      bits: fc.constantFrom(2, 3, 4, 8),
      per: fc.constantFrom({ block: 32 }, { block: 96 }, { block: 4096 }, { rows: 2 }),
    });
    const property = fc.asyncProperty(size, size, size, scheme, async (m, n, runs, scheme) => {
      const [x, dy] = [normal([2, m, 32 * runs]), normal([m, n], 2)];
      const w = quantize(normal([n, 32 * runs], 3), scheme);
      const values = dequantize(w);
      for (const stored of [w, prepack(w)]) {
        for (const codes of [rows(x), blocks(x, 8)])
          await expectNear(linear(codes, stored), linear(dequantize(codes), values));
        await expectNear(linear(x, stored), linear(x, values));
        await expectNear(mm(dy, stored), mm(dy, values));
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 25 });
  });

  it('choose integers wherever both sides are codes, and leave gemm its released specs', () => {
    const run = vi.spyOn(device, 'run');
    onTestFinished(() => run.mockRestore());
    const x = normal([2, 64]);
    const half = cast(x, 'bf16');
    const pairs = [
      [x, x, 'gemm'],
      [rows(x), rows(x), 'gemm'],
      [half, half, 'widening-gemm'],
      [x, half, 'widening-gemm'],
      [x, rows(x), 'widening-gemm'],
      [rows(x), blocks(x), 'block-gemm'],
      [blocks(x), rows(x), 'block-gemm'],
    ] as const;
    for (const [left, right, op] of pairs) {
      linear(left, right);
      expect(run.mock.lastCall[0].op).toBe(op);
    }
  });

  it('keep their width when prepacked, and outlive the tensor that they came from', async () => {
    const [x, w] = [normal([3, 64]), blocks(normal([64, 32], 2))];
    const [expected, packed] = [mm(x, w), prepack(w, { transposeB: true })];
    dispose(w.codes);
    expect([packed.shape, packed.packed.byteLength]).toEqual([[32, 64], 1024]);
    await expectNear(linear(x, packed), expected);
    expect(prepack(cast(x, 'bf16')).packed.byteLength).toBe(2 * x.length);
  });

  const x = normal([32, 32]);
  it.each<[string, () => unknown]>([
    [
      'k (40) and the block of a (40)',
      () => linear(rows(normal([4, 40])), blocks(normal([4, 40]))),
    ],
    ['the block of b (16) to be multiples of 32', () => linear(rows(x), blocks(x, 4, 16))],
    ['or give a float left side', () => mm(rows(x), blocks(x))],
    ['w is f32, so x must be f32 or bf16, not i8', () => linear(rows(x), x)],
    ['w must be f32, bf16 or quantized here, not plain f16', () => linear(x, cast(x, 'f16'))],
    ['w was prepacked for a left side of codes', () => linear(x, prepack(rows(x)))],
    ['summed over its last axis', () => mm(rows(x), prepack(rows(x)))],
    [
      'per tensor, row or block',
      () => mm(x, quantize(x, { kind: 'affine', bits: 8, per: 'column' })),
    ],
    ['the result type', () => mm(x, blocks(x), { result: 'i32' })],
    ['bias must be floats [32]', () => linear(x, x, normal([1]))],
    ['w must be a matrix', () => linear(x, normal([2, 4, 32]))],
    ['must have the same leading axes', () => mm(normal([2, 4, 32]), x)],
  ])('are refused with "%s"', (message, call) => {
    expect(call).toThrow(message);
  });
});
