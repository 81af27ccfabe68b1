import {
  type CodeFormat,
  codeTable,
  type DequantizeSpec,
  groupCount,
  type GroupLayout,
  type QuantizeSpec,
  randomUniform,
  roundTiesToEven,
  type Scalars,
  smallestScale,
} from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';

export function groupOf({ rows, cols, group }: GroupLayout, index: number): number {
  const row = Math.floor(index / cols);
  const col = index % cols;
  if (group === 'column') return Math.floor(row / rows) * cols + col;
  return row * Math.ceil(cols / group) + Math.floor(col / group);
}

export function storedScale(scale: number): number {
  return scale < smallestScale ? 0 : Math.fround(scale);
}

function countBelow(ascending: Float32Array, value: number): number {
  let [low, high] = [0, ascending.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (ascending[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Gives the code of a scaled value: the nearest, or with `uniform` the stochastic one. */
export function encoderOf(format: CodeFormat): (scaled: number, uniform?: number) => number {
  if (format.kind === 'table') {
    const { values, midpoints } = codeTable(format.table, format.bits);
    return (scaled, uniform) => {
      if (uniform === undefined) return countBelow(midpoints, scaled);
      const lower = clamp(countBelow(values, scaled) - 1, 0, values.length - 2);
      const fraction = (scaled - values[lower]) / (values[lower + 1] - values[lower]);
      return fraction + uniform >= 1 ? lower + 1 : lower;
    };
  }
  const half = 2 ** (format.bits - 1);
  return (scaled, uniform) => {
    const rounded = uniform === undefined ? roundTiesToEven(scaled) : Math.floor(scaled + uniform);
    return format.kind === 'affine'
      ? clamp(rounded, 0, 2 * half - 1) - half
      : clamp(rounded, 1 - half, half - 1);
  };
}

/** `x / scale`, and 0 where the scale is 0 or not finite. */
export function scaledBy(x: number, scale: number): number {
  return scale > 0 && scale < Infinity ? Math.fround(x / scale) : 0;
}

/** Each group's scale and least value, and each element's scaled value. */
export function measure(spec: QuantizeSpec, x: ArrayLike<number>) {
  const { kind, bits } = spec.format;
  const groups = groupCount(spec);
  const min = new Float32Array(groups).fill(Infinity);
  const max = new Float32Array(groups).fill(-Infinity);
  for (let i = 0; i < x.length; i++) {
    const group = groupOf(spec, i);
    min[group] = Math.min(min[group], x[i]);
    max[group] = Math.max(max[group], x[i]);
  }
  const scales = tabulate(groups, (group) => {
    if (kind === 'affine')
      return storedScale(Math.fround(max[group] - min[group]) / (2 ** bits - 1));
    const largest = Math.max(Math.abs(min[group]), Math.abs(max[group]));
    return storedScale(kind === 'table' ? largest : largest / (2 ** (bits - 1) - 1));
  });
  const scaled = tabulate(x.length, (i) => {
    const group = groupOf(spec, i);
    return scaledBy(kind === 'affine' ? x[i] - min[group] : x[i], scales[group]);
  });
  return { scales, min, scaled };
}

export function quantize(spec: QuantizeSpec, { x }: Arrays, { key0, key1 }: Scalars): Arrays {
  const { scales, min, scaled } = measure(spec, x);
  const encode = encoderOf(spec.format);
  const codes = scaled.map((value, i) =>
    encode(value, spec.rounding === 'stochastic' ? randomUniform(key0, key1, i) : undefined),
  );
  if (spec.format.kind !== 'affine') return { codes, scales };
  const half = 2 ** (spec.format.bits - 1);
  return { codes, scales, offsets: min.map((least, group) => least + half * scales[group]) };
}

export function dequantize(spec: DequantizeSpec, { codes, scales, offsets }: Arrays): Arrays {
  const { format } = spec;
  const table = format.kind === 'table' ? codeTable(format.table, format.bits).values : undefined;
  const y = tabulate(codes.length, (i) => {
    const group = groupOf(spec, i);
    const value = (table ? table[codes[i]] : codes[i]) * scales[group];
    return format.kind === 'affine' ? value + offsets[group] : value;
  });
  return { y };
}
