import {
  type CodeFormat,
  codeTable,
  type CodeTableName,
  elementCount,
  fromF16,
  type OptimizerStepSpec,
  polarPairBits,
  smallestScale,
  stateBlockSize,
  toF16,
} from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { polar } from './polar.ts';
import { dequantize, encoderOf, quantize, scaledBy, storedScale } from './quantize.ts';

/** How one moment is stored between steps: as `codes` and, for most, `scales` and `maxima`. */
export interface StateCodec {
  encode(values: Float32Array): Arrays;
  decode(parts: Arrays): ArrayLike<number>;
}

const plain: StateCodec = { encode: (codes) => ({ codes }), decode: ({ codes }) => codes };

function blockTable(length: number, block: number, bits: number, table: CodeTableName): StateCodec {
  const format: CodeFormat = { kind: 'table', bits, table };
  const layout = { batch: 1, rows: 1, cols: length, group: block, format };
  return {
    encode: (x) => quantize({ op: 'quantize', ...layout, rounding: 'nearest' }, { x }, {}),
    decode: (parts) => dequantize({ op: 'dequantize', ...layout }, parts).y,
  };
}

/** Gives a positive value under a positive scale a code of at least 1. */
function floored(codec: StateCodec, block: number): StateCodec {
  return {
    ...codec,
    encode(values) {
      const { codes, scales } = codec.encode(values);
      const least = (i: number) => (values[i] > 0 && scales[Math.floor(i / block)] > 0 ? 1 : 0);
      return { codes: tabulate(codes.length, (i) => Math.max(codes[i], least(i))), scales };
    },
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
  const scaleOf = (maxima: ArrayLike<number>, index: number) =>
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
    decode: ({ codes, scales }) =>
      tabulate(codes.length, (i) => table[codes[i]] * scaleOf(scales, i)),
  };
}

function companded({ state, varianceFloor }: CodecChoice): Record<'m' | 'v', StateCodec> {
  const block = stateBlockSize.companded;
  const stored = (s: number) =>
    state === 'companded' && Number.isFinite(s) ? fromF16(toF16(Math.min(s, 65504))) : s;
  const compress = (values: Float32Array, toCode: (scaled: number, index: number) => number) => {
    const largest = tabulate(Math.ceil(values.length / block), (group) =>
      Math.max(1e-12, ...values.subarray(group * block, (group + 1) * block).map(Math.abs)),
    );
    const codes = values.map((value, i) =>
      Math.floor(toCode(scaledBy(value, largest[Math.floor(i / block)]), i) + 0.5),
    );
    return { codes, scales: largest.map(stored) };
  };
  const expand = ({ codes, scales }: Arrays, fromCode: (code: number) => number) =>
    tabulate(codes.length, (i) => fromCode(codes[i]) * scales[Math.floor(i / block)]);
  return {
    m: {
      encode: (m) => compress(m, (x) => (254 * x) / (1 + Math.abs(x))),
      decode: (parts) => expand(parts, (q) => q / (254 - Math.abs(q))),
    },
    v: {
      encode: (v) =>
        compress(v.map(Math.sqrt), (root, i) =>
          Math.max(255 * root, varianceFloor && v[i] >= smallestScale ? 1 : 0),
        ),
      decode: (parts) => expand(parts, (q) => q / 255).map((root) => root * root),
    },
  };
}

type CodecChoice = Pick<OptimizerStepSpec, 'state' | 'shape' | 'varianceFloor'>;

export function stateCodecs(choice: CodecChoice): Record<'m' | 'v', StateCodec> {
  const { state, shape } = choice;
  if (state === 'f32') return { m: plain, v: plain };
  const length = elementCount(shape);
  const blocks = (bits: number, table: CodeTableName) =>
    blockTable(length, stateBlockSize[state], bits, table);
  switch (state) {
    case 'block8': {
      const v = blocks(8, 'dynamic-unsigned');
      return {
        m: blocks(8, 'dynamic-signed'),
        v: choice.varianceFloor ? floored(v, stateBlockSize.block8) : v,
      };
    }
    case 'block4':
      return { m: blocks(4, 'dynamic-signed'), v: blocks(4, 'linear-nonzero') };
    case 'rank1':
      return { m: blocks(4, 'dynamic-signed'), v: rank1(shape) };
    case 'companded':
    case 'companded-f32':
      return companded(choice);
    case 'polar4':
    case 'polar3':
      return {
        m: polar(length, 'signed', polarPairBits[state]),
        v: polar(length, 'unsigned', polarPairBits[state]),
      };
  }
}
