import {
  type CodeFormat,
  codeTable,
  type CodeTableName,
  elementCount,
  fromF16,
  stateBlockSize,
  type StateFormat,
  toF16,
} from '@lowbit/core';
import { tabulate } from '../arrays.ts';
import { dequantize, encoderOf, quantize, scaledBy, storedScale } from './quantize.ts';

type Numbers = ArrayLike<number>;

/** How one moment is stored between steps. */
export interface StateCodec {
  encode(values: Float32Array): { codes: Numbers; scales?: Numbers };
  decode(codes: Numbers, scales: Numbers): Numbers;
}

const plain: StateCodec = { encode: (codes) => ({ codes }), decode: (codes) => codes };

function blockTable(length: number, block: number, bits: number, table: CodeTableName): StateCodec {
  const format: CodeFormat = { kind: 'table', bits, table };
  const layout = { batch: 1, rows: 1, cols: length, group: block, format };
  return {
    encode(x) {
      const { codes, scales } = quantize(
        { op: 'quantize', ...layout, rounding: 'nearest' },
        { x },
        {},
      );
      return { codes, scales };
    },
    decode: (codes, scales) => dequantize({ op: 'dequantize', ...layout }, { codes, scales }).y,
  };
}

function rank1(shape: readonly number[]): StateCodec {
  const format = { kind: 'table', bits: 4, table: 'linear-nonzero' } as const;
  const { values: table } = codeTable(format.table, format.bits);
  const encode = encoderOf(format);
  const total = (sizes: readonly number[]) => sizes.reduce((sum, size) => sum + size, 0);
  const axes = shape.map((size, axis) => ({
    size,
    stride: elementCount(shape.slice(axis + 1)),
    firstSlot: total(shape.slice(0, axis)),
  }));
  const slotsOf = (index: number) =>
    axes.map(({ size, stride, firstSlot }) => firstSlot + (Math.floor(index / stride) % size));
  const scaleOf = (maxima: Numbers, index: number) =>
    Math.min(...slotsOf(index).map((slot) => maxima[slot]));
  return {
    encode(values) {
      const maxima = new Float32Array(total(shape));
      values.forEach((value, i) => {
        for (const slot of slotsOf(i)) maxima[slot] = Math.max(maxima[slot], value);
      });
      const scales = maxima.map(storedScale);
      return {
        codes: values.map((value, i) => encode(scaledBy(value, scaleOf(scales, i)))),
        scales,
      };
    },
    decode: (codes, scales) => tabulate(codes.length, (i) => table[codes[i]] * scaleOf(scales, i)),
  };
}

/** Codes of `toCode(value / s)`, and f16 scales, where `s` is each block's largest magnitude. */
function compand(values: Float32Array, toCode: (scaled: number) => number) {
  const block = stateBlockSize.companded;
  const largest = tabulate(Math.ceil(values.length / block), (group) =>
    Math.max(1e-12, ...values.subarray(group * block, (group + 1) * block).map(Math.abs)),
  );
  return {
    codes: values.map((value, i) =>
      Math.floor(toCode(scaledBy(value, largest[Math.floor(i / block)])) + 0.5),
    ),
    scales: largest.map((s) => (Number.isFinite(s) ? fromF16(toF16(Math.min(s, 65504))) : s)),
  };
}

function expand(codes: Numbers, scales: Numbers, fromCode: (code: number) => number) {
  const block = stateBlockSize.companded;
  return tabulate(codes.length, (i) => fromCode(codes[i]) * scales[Math.floor(i / block)]);
}

const softsign: StateCodec = {
  encode: (m) => compand(m, (x) => (254 * x) / (1 + Math.abs(x))),
  decode: (codes, scales) => expand(codes, scales, (q) => q / (254 - Math.abs(q))),
};

const squareRoot: StateCodec = {
  encode: (v) => compand(v.map(Math.sqrt), (root) => 255 * root),
  decode: (codes, scales) => expand(codes, scales, (q) => q / 255).map((root) => root * root),
};

export function stateCodecs(
  state: StateFormat,
  shape: readonly number[],
): Record<'m' | 'v', StateCodec> {
  if (state === 'f32') return { m: plain, v: plain };
  if (state === 'companded') return { m: softsign, v: squareRoot };
  const blocks = (bits: number, table: CodeTableName) =>
    blockTable(elementCount(shape), stateBlockSize[state], bits, table);
  if (state === 'block8')
    return { m: blocks(8, 'dynamic-signed'), v: blocks(8, 'dynamic-unsigned') };
  return {
    m: blocks(4, 'dynamic-signed'),
    v: state === 'rank1' ? rank1(shape) : blocks(4, 'linear-nonzero'),
  };
}
