// The sides of a matrix product as they are stored, and their products with a few vectors.
import type { GemmSpec, HostTensor, WideningGemmSpec } from '@lowbit/core';
import { floatsOf } from '../tensors.ts';
import type { Launch } from './oracle.ts';

/** A matrix `[rows, depth]` of `value * scale + offset`. */
export interface Factor {
  values: ArrayLike<number>;
  rows: number;
  depth: number;
  /** Whether `values` is `[depth, rows]`. */
  transposed?: boolean;
  /** One for all rows, or one for each. */
  scales?: ArrayLike<number>;
  offsets?: ArrayLike<number>;
}

/** `a * transpose(b)`. */
export type Product = Record<'a' | 'b', Factor>;

/** Vectors are handled this many at a time, as the columns of a matrix. */
export const probeCount = 4;

export function matrixFactor(matrix: HostTensor): Factor {
  return { values: floatsOf(matrix), rows: matrix.shape[0], depth: matrix.shape[1] };
}

/** For a factor with no scales. */
export function transposeOf({ values, rows, depth, transposed }: Factor): Factor {
  return { values, rows: depth, depth: rows, transposed: !transposed };
}

/** The product that a recorded launch asks for. Its scales must not vary along the summed axis. */
export function productOf({ spec, operands }: Launch<GemmSpec | WideningGemmSpec>): Product {
  const factorOf = (name: 'a' | 'b', rows: number): Factor => ({
    values: operands[name],
    rows,
    depth: spec.k,
    transposed: spec[name].layout === 'transposed',
    scales: operands[`${name}Scales`],
    offsets: operands[`${name}Offsets`],
  });
  return { a: factorOf('a', spec.m), b: factorOf('b', spec.n) };
}

const scaleOf = ({ scales }: Factor, row: number) => (scales ? scales[row % scales.length] : 1);
const offsetOf = ({ offsets }: Factor, row: number) =>
  offsets ? offsets[row % offsets.length] : 0;

/** Writes the values that one row stands for. */
export function decodeRow(factor: Factor, row: number, into: Float32Array): Float32Array {
  const { values, rows, depth } = factor;
  const [start, stride] = factor.transposed ? [row, rows] : [row * depth, 1];
  const [scale, offset] = [scaleOf(factor, row), offsetOf(factor, row)];
  for (let i = 0; i < depth; i++) into[i] = values[start + i * stride] * scale + offset;
  return into;
}

/** The entries at these flat indices, of a product whose factors have no scales. */
export function entriesAt({ a, b }: Product, indices: readonly number[]): Float64Array {
  const stridesOf = ({ rows, depth, transposed }: Factor) => (transposed ? [1, rows] : [depth, 1]);
  const [[aRow, aStep], [bRow, bStep]] = [stridesOf(a), stridesOf(b)];
  const [left, right, totals] = [a.values, b.values, new Float64Array(indices.length)];
  // A few steps of every entry at a time, so that a transposed factor stays in the cache.
  for (let from = 0; from < a.depth; from += 16) {
    const to = Math.min(from + 16, a.depth);
    indices.forEach((index, slot) => {
      const row = Math.floor(index / b.rows) * aRow;
      const col = (index % b.rows) * bRow;
      let total = totals[slot];
      for (let i = from; i < to; i++) total += left[row + i * aStep] * right[col + i * bStep];
      totals[slot] = total;
    });
  }
  return totals;
}

/** `values [lines, width] * vectors [width, 4]`. */
function alongLines(values: ArrayLike<number>, vectors: Float64Array): Float64Array {
  const width = vectors.length / probeCount;
  const result = new Float64Array((values.length / width) * probeCount);
  for (let slot = 0, at = 0; slot < result.length; slot += probeCount) {
    let s0 = 0;
    let s1 = 0;
    let s2 = 0;
    let s3 = 0;
    for (let i = 0; i < vectors.length; i += probeCount) {
      const value = values[at++];
      s0 += value * vectors[i];
      s1 += value * vectors[i + 1];
      s2 += value * vectors[i + 2];
      s3 += value * vectors[i + 3];
    }
    result.set([s0, s1, s2, s3], slot);
  }
  return result;
}

/** `transpose(values [lines, width]) * vectors [lines, 4]`. */
function acrossLines(values: ArrayLike<number>, vectors: Float64Array): Float64Array {
  const result = new Float64Array((values.length / (vectors.length / probeCount)) * probeCount);
  for (let slot = 0, at = 0; slot < vectors.length; slot += probeCount) {
    const w0 = vectors[slot];
    const w1 = vectors[slot + 1];
    const w2 = vectors[slot + 2];
    const w3 = vectors[slot + 3];
    for (let i = 0; i < result.length; i += probeCount) {
      const value = values[at++];
      result[i] += value * w0;
      result[i + 1] += value * w1;
      result[i + 2] += value * w2;
      result[i + 3] += value * w3;
    }
  }
  return result;
}

const rowAt = (slot: number) => Math.floor(slot / probeCount);

function totalsOf(vectors: Float64Array): Float64Array {
  const totals = new Float64Array(probeCount);
  vectors.forEach((value, slot) => (totals[slot % probeCount] += value));
  return totals;
}

/** `factor * vectors [depth, 4]`. */
export function times(factor: Factor, vectors: Float64Array): Float64Array {
  const totals = totalsOf(vectors);
  return (factor.transposed ? acrossLines : alongLines)(factor.values, vectors).map(
    (sum, slot) =>
      sum * scaleOf(factor, rowAt(slot)) +
      totals[slot % probeCount] * offsetOf(factor, rowAt(slot)),
  );
}

/** `transpose(factor) * vectors [rows, 4]`. */
export function transposeTimes(factor: Factor, vectors: Float64Array): Float64Array {
  const scaled = vectors.map((weight, slot) => weight * scaleOf(factor, rowAt(slot)));
  const offsets = totalsOf(vectors.map((weight, slot) => weight * offsetOf(factor, rowAt(slot))));
  return (factor.transposed ? alongLines : acrossLines)(factor.values, scaled).map(
    (sum, slot) => sum + offsets[slot % probeCount],
  );
}
