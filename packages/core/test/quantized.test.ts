import { reference } from '@lowbit/reference';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import {
  dequantize,
  Device,
  errorMetrics,
  matmul,
  normalValues,
  prepack,
  quantize,
} from '../src/index.ts';

const device = await Device.open(reference);
const normal = (shape, seed) =>
  device.tensor(
    normalValues(
      shape.reduce((a, b) => a * b),
      { seed },
    ),
    shape,
  );
const list = async (tensor) => [...(await tensor.read())];

describe('quantize', () => {
  it.each([
    ['tensor', [8]],
    ['row', [2, 4, 6, 8]],
    ['column', [3, 4, 7, 8]],
    [{ block: 3 }, [3, 6, 8]],
    [{ rows: 5 }, [4, 8]],
  ])('groups per %j', async (per, scales) => {
    const x = device.tensor([1, -2, 3, 4, 5, 6, -7, 8], [2, 2, 2]);
    expect(await list(quantize(x, { kind: 'symmetric', bits: 2, per }).scales)).toEqual(scales);
  });

  it('stays within half a step, in packed storage', async () => {
    const schemes = fc.record({
      kind: fc.constantFrom('symmetric', 'affine'),
      bits: fc.integer({ min: 2, max: 8 }),
      per: fc.constantFrom('tensor', 'row', 'column', { block: 5 }, { rows: 2 }),
    });
    const sizes = fc.array(fc.integer({ min: 1, max: 6 }), { maxLength: 3 });
    await fc.assert(
      fc.asyncProperty(schemes, sizes, async (scheme, shape) => {
        const x = normal([3, ...shape], scheme.bits);
        const quantized = quantize(x, scheme);
        const [values, decoded, scales] = await Promise.all(
          [x, dequantize(quantized), quantized.scales].map(list),
        );
        expect(
          Math.max(...values.map((value, i) => Math.abs(value - decoded[i]))),
        ).toBeLessThanOrEqual(0.5001 * Math.max(...scales));
        expect(quantized.codes.byteLength).toBe(
          Math.ceil((x.length * (scheme.bits > 4 ? 8 : scheme.bits > 2 ? 4 : 2)) / 8),
        );
      }),
      { seed: 1, numRuns: 60 },
    );
  });

  it('decodes a constant group exactly', async () => {
    const x = device.tensor([0, 0, 0.3, 0.3], [2, 2]);
    expect(await list(dequantize(quantize(x, { kind: 'affine', bits: 4, per: 'row' })))).toEqual(
      await list(x),
    );
  });
});

describe('matmul', () => {
  it('multiplies by the transpose of b, in every orientation', async () => {
    const [a, b] = [
      device.tensor([1, 2, 3, 4, 5, 6], [2, 3], 'i4'),
      device.tensor([1, 0, -1], [1, 3], 'i2'),
    ];
    expect(await list(matmul(a, b, { result: 'i32' }))).toEqual([-2, -2]);
    expect(
      await list(
        matmul(a.reshape([3, 2]), b.reshape([3, 1]), { transposeA: true, transposeB: true }),
      ),
    ).toEqual([-4, -4]);
  });

  it.each([false, true])(
    'on codes equals the product of their values (transposed: %s)',
    async (transposed) => {
      const per = transposed ? 'column' : 'row';
      const options = { transposeA: transposed, transposeB: transposed };
      const a = quantize(normal([9, 9], 1), { kind: 'affine', bits: 4, per });
      const b = quantize(normal([9, 9], 2), { kind: 'symmetric', bits: 8, per });
      const exact = await list(matmul(dequantize(a), dequantize(b), options));
      expect(errorMetrics(await list(matmul(a, b, options)), exact).relativeL2).toBeLessThan(1e-6);
      const fromPacked = matmul(a, prepack(b, { transposeB: transposed }), {
        transposeA: transposed,
      });
      expect(errorMetrics(await list(fromPacked), exact).relativeL2).toBeLessThan(1e-6);
    },
  );

  it('refuses scales along the summed axis', () => {
    const a = quantize(normal([4, 4], 1), { kind: 'symmetric', bits: 8, per: 'column' });
    expect(() => matmul(a, a)).toThrow(/quantize per tensor or row/);
  });
});
