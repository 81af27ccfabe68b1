// Products read rows of whole 16-byte chunks along the summed axis.
import { bitsOf, type DType } from '@lowbit/core';
import { type Launch, Place, type Plan } from '../plan.ts';

export interface Matrix {
  dtype: DType;
  batch: number;
  rows: number;
  depth: number;
  /** Stored `[batch, depth, rows]`. */
  transposed: boolean;
  /** The stored size of the last axis, where it has room to spare. */
  lineLength?: number;
  /** The bits of a packed element. By default, narrow codes are widened to a byte. */
  width?: number;
  /** Where it lies, if not in the operand of its name. */
  source?: Place;
}

export const chunkBytes = 16;

export const defaultWidth = (dtype: DType) => Math.max(bitsOf(dtype), 8);

export function chunksOf(dtype: DType, depth: number, width = defaultWidth(dtype)): number {
  return Math.ceil((depth * width) / 8 / chunkBytes);
}

function packLaunch(packed: Place, operand: string, matrix: Matrix): Launch {
  const { dtype, batch, rows, depth, transposed, width = defaultWidth(dtype) } = matrix;
  const lines = transposed ? depth : rows;
  const { lineLength = transposed ? rows : depth } = matrix;
  const chunks = chunksOf(dtype, depth, width);
  const { source = new Place(operand) } = matrix;
  const args = { ...matrix, source, packed, bits: bitsOf(dtype), width, chunks, lines, lineLength };
  if (!transposed) return [{ threads: batch * rows * chunks }, args];
  const threadsPerWord = width === 1 ? 32 * chunks : 4 * Math.ceil(chunks / 4);
  return [{ threads: batch * Math.ceil((rows * width) / 32) * threadsPerWord }, args];
}

export function packInto(plan: Plan, packed: Place, operand: string, matrix: Matrix): Place {
  const { dtype, transposed, width = defaultWidth(dtype) } = matrix;
  plan.launch(
    transposed ? `packColumns${width}` : 'packRows',
    ...packLaunch(packed, operand, matrix),
  );
  return packed;
}

/** Whether products can read the matrix where it is. */
function liesPacked({ dtype, depth, transposed, width = defaultWidth(dtype) }: Matrix) {
  return !transposed && width === bitsOf(dtype) && (depth * width) % (8 * chunkBytes) === 0;
}

/** The operand itself if it is already laid out so, or else a packed copy. */
export function packedRows(plan: Plan, operand: string, matrix: Matrix): Place {
  if (liesPacked(matrix)) return matrix.source ?? new Place(operand);
  const { dtype, batch, rows, depth, width } = matrix;
  const bytes = batch * rows * chunksOf(dtype, depth, width) * chunkBytes;
  return packInto(plan, plan.scratch(bytes), operand, matrix);
}
