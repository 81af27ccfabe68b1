import { hadamardQuantize, type RandomSource, type Tensor } from '@lowbit/core';

/** Enough to spread a pretrained transformer's outliers, and a divisor of nearly all its sizes. */
const block = 64;

/** The codes of a matrix whose rows are summed over. Rounding is stochastic with `random`. */
export const byRow = (matrix: Tensor, random?: RandomSource) =>
  hadamardQuantize(matrix, { per: 'row', block, bits: 8, random });

/** The same for one whose columns are. */
export const byColumn = (matrix: Tensor, random?: RandomSource) =>
  hadamardQuantize(matrix, { per: 'column', block, bits: 8, random });
