// The first values of the cores. QR and SVD run on the host, in f64.
import { badInput, elementCount, normalValues, type RandomSource } from '@lowbit/core';
import { Matrix, QrDecomposition, SingularValueDecomposition } from 'ml-matrix';
import type { CoreShape } from './shape.ts';

type Initialize = (
  shapes: readonly CoreShape[],
  nodes: number,
  source: () => RandomSource,
) => ArrayLike<number>[];

const maxDecomposed = 2 ** 24;

/** `count` orthonormal columns of `length`. */
function orthonormal(length: number, count: number, source: RandomSource): Matrix {
  const gaussian = Matrix.from1DArray(length, count, normalValues(length * count, source));
  return new QrDecomposition(gaussian).orthogonalMatrix;
}

function coreOf(
  shape: CoreShape,
  at: (row: number, before: number, col: number, after: number) => number,
) {
  const [, befores, cols, afters] = shape;
  return new Float64Array(elementCount(shape)).map((_, index) => {
    const [line, slab] = [Math.floor(index / afters), Math.floor(index / (afters * cols))];
    return at(Math.floor(slab / befores), slab % befores, line % cols, index % afters);
  });
}

/**
 * TT-SVD of a table over all the padded rows and columns. A rank that the table cannot fill is
 * padded with zeros. The squared error of the cores is `discarded`.
 */
export function decompose(table: Matrix, shapes: readonly CoreShape[]) {
  // `rest` has a row for each rank, which holds the remaining table in row-major order.
  let rest = Matrix.rowVector(table.to1DArray());
  let [height, width, discarded] = [table.rows, table.columns, 0];
  const cores = shapes.map((shape, k) => {
    const [rows, , cols, rank] = shape;
    [height, width] = [height / rows, width / cols];
    const unfolded = new Matrix(rest.rows * rows * cols, height * width);
    unfolded.apply((line, place) => {
      const [row, col] = [Math.floor(line / cols) % rows, line % cols];
      const index =
        ((row * height + Math.floor(place / width)) * cols + col) * width + (place % width);
      unfolded.set(line, place, rest.get(Math.floor(line / (rows * cols)), index));
    });
    let left = unfolded;
    if (k < shapes.length - 1) {
      const { leftSingularVectors, diagonal } = new SingularValueDecomposition(unfolded, {
        autoTranspose: true,
      });
      const kept = Math.min(rank, unfolded.rows, unfolded.columns);
      discarded += diagonal.slice(kept).reduce((sum, value) => sum + value ** 2, 0);
      left = leftSingularVectors.subMatrix(0, unfolded.rows - 1, 0, kept - 1);
      rest = left.transpose().mmul(unfolded);
    }
    return coreOf(shape, (row, before, col, after) => {
      const line = (before * rows + row) * cols + col;
      return line < left.rows && after < left.columns ? left.get(line, after) : 0;
    });
  });
  return { cores, discarded };
}

/** The table's columns are then orthonormal over its padded rows. */
const orthoCore: Initialize = (shapes, _, source) =>
  shapes.map((shape, k) => {
    const [rows, before, cols, after] = shape;
    if (before * cols > rows * after) {
      const cure =
        after === 1 && rows >= cols
          ? `a rank of at most ${Math.floor(rows / cols)}`
          : `a larger row factor ${k + 1}`;
      throw badInput(`ortho-core needs ${cure} with these factors; or use decomp-ortho`);
    }
    const basis = orthonormal(rows * after, before * cols, source());
    return coreOf(shape, (row, r, col, next) => basis.get(row * after + next, r * cols + col));
  });

/** Entries of the table get a variance of one over its rows. */
const gaussian: Initialize = (shapes, nodes, source) => {
  const std = (nodes * elementCount(shapes.map(([, before]) => before))) ** (-0.5 / shapes.length);
  return shapes.map((shape) => normalValues(elementCount(shape), source(), std));
};

const decompOrtho: Initialize = (shapes, _, source) => {
  const [rows, cols] = [0, 2].map((axis) => elementCount(shapes.map((shape) => shape[axis])));
  if (rows * cols > maxDecomposed) {
    throw badInput(
      `decomp-ortho builds the whole table, and ${rows} × ${cols} is past its limit of ${maxDecomposed} values; use ortho-core`,
    );
  }
  const table =
    rows >= cols
      ? orthonormal(rows, cols, source())
      : orthonormal(cols, rows, source()).transpose();
  return decompose(table, shapes).cores;
};

export const ttInitializers = { 'ortho-core': orthoCore, gaussian, 'decomp-ortho': decompOrtho };
