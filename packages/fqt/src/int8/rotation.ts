import { hadamardQuantize, type Quantizing, type RandomSource, type Tensor } from '@lowbit/core';

/** Enough to spread a pretrained transformer's outliers, and a divisor of nearly all its sizes. */
const rotation = { block: 64, bits: 8 };

export type Rotated = Quantizing & { per: 'row' | 'column' };

const rotated =
  (per: Rotated['per']) =>
  (x: Tensor, random?: RandomSource): Rotated => ({
    x,
    kind: 'symmetric',
    per,
    ...rotation,
    random,
  });

/** A side of a product whose rows are summed over. Rounding is stochastic with `random`. */
export const byRow = rotated('row');

/** The same for one whose columns are. */
export const byColumn = rotated('column');

/** For a side of several products. */
export const codesOf = ({ x, per, random }: Rotated) =>
  hadamardQuantize(x, { per, ...rotation, random });
