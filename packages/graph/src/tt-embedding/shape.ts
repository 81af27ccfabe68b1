import {
  badInput,
  checkArguments,
  checkFields,
  checkInteger,
  checkNumbers,
  elementCount,
} from '@lowbit/core';

export interface TtShapeOptions {
  nodes: number;
  dim: number;
  /** Default 8. */
  rank?: number;
  /** One factor for each core, with a product of at least `nodes`. By default there are three. */
  rowFactors?: readonly number[];
  /** With a product of at least `dim`. */
  colFactors?: readonly number[];
}

/** A core is stored `[rows, rank before, cols, rank after]`, so the slice of a digit is contiguous. */
export type CoreShape = readonly [rows: number, before: number, cols: number, after: number];

/** Three factors of similar size, largest first, of `dim` or else of a little more. */
function evenFactors(dim: number): number[] {
  for (let last = Math.floor(Math.cbrt(dim) + 1e-9); last >= 1; last--) {
    for (let middle = Math.floor(Math.sqrt(dim / last)); middle >= last; middle--) {
      const first = dim / (last * middle);
      if (Number.isInteger(first) && first <= 4 * last) return [first, middle, last];
    }
  }
  return evenFactors(dim + 1);
}

/** The last is large enough for orthonormal cores. */
function rowFactorsOf(nodes: number, [, middle, last]: readonly number[], rank: number): number[] {
  const third = Math.max(Math.ceil(Math.cbrt(nodes)), rank * last);
  const first = Math.ceil(Math.sqrt(nodes / third));
  return [first, Math.max(Math.ceil(nodes / (first * third)), middle), third];
}

/** With the rest of a `TtEmbedding`'s, so that one object serves for both. */
export const ttKeys = 'nodes dim rank rowFactors colFactors initializer order'.split(
  ' ',
) as (keyof TtShapeOptions)[];

/** The shapes of the cores that a `TtEmbedding` with these options has. It allocates nothing. */
export function coreShapes(options: TtShapeOptions): CoreShape[] {
  checkArguments('coreShapes(options)', arguments, 1);
  checkFields('coreShapes', options, ttKeys);
  const { nodes, dim, rank = 8, rowFactors, colFactors } = options;
  if (rowFactors !== undefined) checkNumbers('rowFactors', rowFactors);
  if (colFactors !== undefined) checkNumbers('colFactors', colFactors);
  checkInteger('nodes', nodes, 1, 2 ** 40);
  checkInteger('dim', dim, 1, 2 ** 16);
  checkInteger('rank', rank, 1, 1024);
  const cols = colFactors ?? evenFactors(dim);
  checkInteger('the number of cores', cols.length, 2, 8);
  if (cols.length !== (rowFactors?.length ?? 3)) {
    throw badInput('give as many rowFactors as colFactors: one of each for every core');
  }
  const rows = rowFactors ?? rowFactorsOf(nodes, cols, rank);
  for (const factor of [...rows, ...cols]) checkInteger('a factor', factor, 1, 2 ** 24);
  if (elementCount(rows) < nodes || elementCount(cols) < dim) {
    throw badInput(
      `the factors make a table of ${elementCount(rows)} × ${elementCount(cols)}, less than ${nodes} × ${dim}`,
    );
  }
  return Array.from(rows, (size, k) => [
    size,
    k === 0 ? 1 : rank,
    cols[k],
    k === rows.length - 1 ? 1 : rank,
  ]);
}
