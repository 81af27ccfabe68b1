// Products read rows of whole 16-byte chunks along the summed axis, with a byte for each code.
import { bitsOf, type DType } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';

export interface Matrix {
  dtype: DType;
  batch: number;
  rows: number;
  depth: number;
  /** Stored `[batch, depth, rows]`. */
  transposed: boolean;
}

export const chunkBytes = 16;

export function chunksOf(dtype: DType, depth: number): number {
  return Math.ceil((depth * Math.max(bitsOf(dtype), 8)) / 8 / chunkBytes);
}

export function packInto(plan: Plan, packed: Place, operand: string, matrix: Matrix): Place {
  const { dtype, batch, rows, depth } = matrix;
  const chunks = chunksOf(dtype, depth);
  const args = { ...matrix, source: new Place(operand), packed, bits: bitsOf(dtype), chunks };
  if (matrix.transposed) {
    const width = Math.max(args.bits, 8);
    const threads = batch * Math.ceil((rows * width) / 32) * Math.ceil(chunks / 4) * 4;
    plan.launch(`packColumns${width}`, { threads }, args);
  } else {
    plan.launch('packRows', { threads: batch * rows * chunks }, args);
  }
  return packed;
}

/** The operand itself if it is already laid out so, or else a packed copy. */
export function packedRows(plan: Plan, operand: string, matrix: Matrix): Place {
  const { dtype, batch, rows, depth, transposed } = matrix;
  const rowBytes = chunksOf(dtype, depth) * chunkBytes;
  const inPlace = !transposed && bitsOf(dtype) >= 8 && depth * bitsOf(dtype) === rowBytes * 8;
  if (inPlace) return new Place(operand);
  return packInto(plan, plan.scratch(batch * rows * rowBytes), operand, matrix);
}
