import { bitsOf, type Tensor } from '@lowbit/core';

/** The floats of a slab: few enough to stay in a last-level cache, and enough to fill a GPU. */
const slabElements = 2 ** 21;
/** Slabs start where a view of any tensor may. */
const rowMultiple = 2048;

/** The present slab's rows of a matrix, in the same memory. */
export type SlabOf = (matrix: Tensor) => Tensor;

/** Takes `matrix` through `work` a slab of rows at a time, and frees what that makes. */
export function forEachSlab(matrix: Tensor, work: (slabOf: SlabOf) => void): void {
  const [rows, cols] = matrix.shape;
  const step = Math.ceil(slabElements / cols / rowMultiple) * rowMultiple;
  for (let first = 0; first < rows; first += step) {
    const slabOf: SlabOf = (whole) => {
      const width = whole.length / rows;
      const shape = [Math.min(step, rows - first), width];
      return whole.view((first * width * bitsOf(whole.dtype)) / 8, whole.dtype, shape);
    };
    matrix.device.scope(() => work(slabOf));
  }
}
