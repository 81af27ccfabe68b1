import {
  type GemmOperand,
  type GemmSpec,
  type PeakSpec,
  prepackedBytes,
  type PrepackSpec,
} from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';

export function storedIndex(
  layout: GemmOperand['layout'],
  rows: number,
  k: number,
  row: number,
  depth: number,
) {
  if (layout !== 'transposed') return row * k + depth;
  return (Math.floor(row / rows) * k + depth) * rows + (row % rows);
}

/** The exact values of one side, as `[batch, rows, k]`. */
function decodedSide(name: 'a' | 'b', spec: GemmSpec, inputs: Arrays): Float64Array {
  const { layout, scales, offsets } = spec[name];
  const { batch, k } = spec;
  const rows = name === 'a' ? spec.m : spec.n;
  const values = new Float64Array(batch * rows * k);
  for (let row = 0; row < batch * rows; row++) {
    const group = scales === 'row' ? row : 0;
    const scale = scales === 'none' ? 1 : inputs[`${name}Scales`][group];
    const offset = offsets ? inputs[`${name}Offsets`][group] : 0;
    for (let depth = 0; depth < k; depth++) {
      const stored = inputs[name][storedIndex(layout, rows, k, row, depth)];
      const code = layout === 'prepacked' ? (stored << 24) >> 24 : stored;
      values[row * k + depth] = code * scale + offset;
    }
  }
  return values;
}

/** Sums in f64, where every product and sum of codes is exact. */
export function gemm(spec: GemmSpec, inputs: Arrays): Arrays {
  const { batch, m, n, k } = spec;
  const a = decodedSide('a', spec, inputs);
  const b = decodedSide('b', spec, inputs);
  const c = new (spec.result === 'i32' ? Int32Array : Float32Array)(batch * m * n);
  for (let row = 0; row < batch * m; row++) {
    for (let col = 0; col < n; col++) {
      const other = Math.floor(row / m) * n + col;
      let sum = 0;
      for (let depth = 0; depth < k; depth++) sum += a[row * k + depth] * b[other * k + depth];
      c[row * n + col] = sum;
    }
  }
  return { c };
}

/** Here the packed layout is simply rows of bytes. */
export function prepack({ n, k, layout }: PrepackSpec, { b }: Arrays): Arrays {
  const packed = new Uint8Array(prepackedBytes(n, k));
  for (let i = 0; i < n * k; i++)
    packed[i] = b[storedIndex(layout, n, k, Math.floor(i / k), i % k)];
  return { packed };
}

export function peak({ lanes, depth }: PeakSpec, { a, b }: Arrays): Arrays {
  const sums = tabulate(lanes, (lane) => {
    let sum = 0;
    for (let step = 0; step < depth; step++) sum += a[lane] * b[lane];
    return sum;
  });
  return { sums };
}
