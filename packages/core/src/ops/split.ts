import { checkSizes, type Contract, reads, writes } from './contract.ts';

/**
 * Splits f32 `x` into bf16 `high`, its nearest value, and an i8 `correction`. With `h` half the
 * spacing of bf16 at `high`, 2^(max(exponent field, 1) - 135), the correction is
 * `127 * clamp((x - high) / h, -1, 1)`, rounded with ties away from zero. It is 0 where `high` is
 * not finite. Backends may flush subnormals, so they agree only for 0 and magnitudes from 2^-100.
 */
export interface SplitSpec {
  readonly op: 'split';
  readonly length: number;
}

/** The inverse of a split: f32 `y = high + correction / 127 * h`. */
export interface MergeSpec {
  readonly op: 'merge';
  readonly length: number;
}

export const splitContract: Contract<SplitSpec> = {
  operands({ length }) {
    checkSizes({ length });
    return {
      x: reads('f32', length),
      high: writes('bf16', length),
      correction: writes('i8', length),
    };
  },
};

export const mergeContract: Contract<MergeSpec> = {
  operands({ length }) {
    checkSizes({ length });
    return {
      high: reads('bf16', length),
      correction: reads('i8', length),
      y: writes('f32', length),
    };
  },
};
