// Sparse matrices on the host. A fast transform is a short list of them, its stages.
import { type Device, elementCount, produce, type Tensor } from '@lowbit/core';

export type SparseRow = (readonly [column: number, weight: number])[];

export interface SparseMatrix {
  readonly columns: number;
  readonly rows: readonly SparseRow[];
}

export function transposed({ columns, rows }: SparseMatrix): SparseMatrix {
  const result = Array.from({ length: columns }, (): SparseRow => []);
  for (const [index, row] of rows.entries()) {
    for (const [column, weight] of row) result[column].push([index, weight]);
  }
  return { columns: rows.length, rows: result };
}

/** Adds a first row and column that pass one element through. */
export function withBypass({ columns, rows }: SparseMatrix): SparseMatrix {
  const shifted = rows.map((row): SparseRow => row.map(([column, weight]) => [column + 1, weight]));
  return { columns: columns + 1, rows: [[[0, 1]], ...shifted] };
}

export function applyOnHost(stages: readonly SparseMatrix[], x: readonly number[]) {
  return stages.reduce(
    (values, { rows }) =>
      rows.map((row) => row.reduce((sum, [column, weight]) => sum + weight * values[column], 0)),
    x,
  );
}

/** A matrix in CSR form on a device. */
export type Stage = Record<'rowStarts' | 'columns' | 'weights', Tensor>;

export function uploadStage(device: Device, { rows }: SparseMatrix): Stage {
  const entries = rows.flat();
  const starts = [0];
  for (const [index, row] of rows.entries()) starts.push(starts[index] + row.length);
  const columns = entries.map(([column]) => column);
  return {
    rowStarts: device.tensor(starts, [starts.length], 'i32'),
    columns: device.tensor(columns, [columns.length], 'i32'),
    weights: device.tensor(entries.map(([, weight]) => weight)),
  };
}

/** Mixes the tokens of f32 `x [..., tokens, features]`. */
export function applyStage(stage: Stage, x: Tensor): Tensor {
  const [sources, cols] = x.shape.slice(-2);
  const rows = stage.rowStarts.length - 1;
  const spec = {
    op: 'spmm',
    batch: elementCount(x.shape.slice(0, -2)),
    rows,
    sources,
    edges: stage.columns.length,
    heads: 1,
    cols,
    features: 'f32',
    weights: 'f32',
    edgeIds: false,
    rowScales: false,
    colScales: false,
  } as const;
  return produce(spec, x, x.shape.with(-2, rows), 'f32', stage);
}
