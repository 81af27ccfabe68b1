import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import {
  codeTable,
  decodeValues,
  dtypes,
  encodeValues,
  errorMetrics,
  fromBf16,
  fromF16,
  integerRange,
  isFloat,
  toBf16,
  toF16,
} from '../src/index.ts';

describe('16-bit floats', () => {
  it.each([
    ['f16', toF16, fromF16, 0x7bff],
    ['bf16', toBf16, fromBf16, 0x7f7f],
  ])('%s keeps every value, and sends every tie to the even one', (_, narrow, widen, last) => {
    const wrong = [];
    for (let bits = 0; bits <= last; bits++) {
      if (narrow(widen(bits)) !== bits || narrow(-widen(bits)) !== (bits | 0x8000))
        wrong.push(bits);
      if (bits < last && narrow((widen(bits) + widen(bits + 1)) / 2) !== bits + (bits & 1))
        wrong.push(bits);
    }
    expect(wrong).toEqual([]);
  });

  it('has the patterns of IEEE 754', () => {
    expect([1, -2, 65_504, 65_519, 65_520, 2 ** -24, 2 ** -25, 0.1].map(toF16)).toEqual([
      0x3c00, 0xc000, 0x7bff, 0x7bff, 0x7c00, 1, 0, 0x2e66,
    ]);
    expect([1.2345678, 0.1, 3.4e38].map(toBf16)).toEqual([0x3f9e, 0x3dcd, 0x7f80]);
    expect([fromF16(toF16(NaN)), fromBf16(toBf16(NaN))]).toEqual([NaN, NaN]);
  });
});

describe('packed integers', () => {
  it('put the first element in the lowest bits', () => {
    expect([...encodeValues('u4', [12, 0, 9, 7])]).toEqual([0x0c, 0x79]);
    expect([...encodeValues('i4', [4, 1, -3, 2, -8])]).toEqual([0x14, 0x2d, 0x08]);
    expect([...encodeValues('i1', [-1, 0, 0, -1])]).toEqual([0b1001]);
  });

  it.each(dtypes.filter((dtype) => !isFloat(dtype)))(
    '%s holds its whole range and nothing more',
    (dtype) => {
      const [min, max] = integerRange(dtype);
      fc.assert(
        fc.property(fc.array(fc.integer({ min, max })), (values) => {
          expect([...decodeValues(dtype, encodeValues(dtype, values), values.length)]).toEqual(
            values,
          );
        }),
        { seed: 1, numRuns: 40 },
      );
      for (const value of [max + 1, min - 1, 0.5, NaN])
        expect(() => encodeValues(dtype, [value])).toThrow(/element 0/);
    },
  );
});

describe('code tables', () => {
  it('have the published entries', () => {
    const positive = [0.0055, 0.0325, 0.0775, 0.2125, 0.4375, 0.6625, 0.8875];
    expect(codeTable('dynamic-signed', 4).values).toEqual(
      Float32Array.of(...positive.toReversed().map((x) => -x), 0, ...positive, 1),
    );
    expect(codeTable('dynamic-unsigned', 2).values).toEqual(Float32Array.of(0, 0.325, 0.775, 1));
    const [signed, unsigned] = ['dynamic-signed', 'dynamic-unsigned'].map(
      (name) => codeTable(name, 8).values,
    );
    expect([0, 127, 128, 255].map((code) => signed[code])).toEqual(
      [-0.99296875, 0, 5.5e-7, 1].map(Math.fround),
    );
    expect([unsigned[1], unsigned[254]]).toEqual([3.25e-7, 0.996484375].map(Math.fround));
    expect(codeTable('linear-nonzero', 4).values[0]).toBe(1 / 16);
  });
});

it('measures error, and does not hide a NaN', () => {
  expect(errorMetrics([3, 0], [3, 4])).toEqual({
    cosine: 0.6,
    relativeL1: 4 / 7,
    relativeL2: 0.8,
    rmse: Math.sqrt(8),
  });
  expect(errorMetrics([0], [0]).cosine).toBe(1);
  expect(errorMetrics([NaN, 1], [1, 1]).relativeL2).toBeNaN();
});
