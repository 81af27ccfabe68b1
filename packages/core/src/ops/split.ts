import { checkChoice } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';

export interface SplitFormat {
  readonly high: 'bf16' | 'f16';
  readonly correction: 'i8' | 'i16';
}

export const defaultSplitFormat: SplitFormat = { high: 'bf16', correction: 'i8' };

/**
 * Splits f32 `x` into `high`, its nearest 16-bit float, and an integer `correction`. Let `h` be
 * half the spacing at `high`: 2^(max(exponent field, 1) - 135) for bf16, and with 26 in place of
 * 135 for f16. With N = 127 or 32767, the correction is `N * clamp((x - high) / h, -1, 1)`, rounded
 * with ties away from zero. It is 0 where `high` is not finite. Backends may flush f32 subnormals,
 * so they agree only for 0 and magnitudes from 2^-100.
 */
export interface SplitSpec {
  readonly op: 'split';
  readonly length: number;
  readonly split?: SplitFormat;
}

/** The inverse of a split: f32 `y = high + correction / N * h`. */
export interface MergeSpec {
  readonly op: 'merge';
  readonly length: number;
  readonly split?: SplitFormat;
}

/** A spec's split format, checked. */
export function splitFormatOf({
  split = defaultSplitFormat,
}: {
  split?: SplitFormat;
}): SplitFormat {
  checkChoice('the type of split weights', split.high, ['bf16', 'f16']);
  checkChoice('the type of the correction', split.correction, ['i8', 'i16']);
  return split;
}

function splitOperands(spec: SplitSpec | MergeSpec, operand: typeof reads) {
  const { length } = spec;
  checkSizes({ length });
  const { high, correction } = splitFormatOf(spec);
  return { high: operand(high, length), correction: operand(correction, length) };
}

export const splitContract: Contract<SplitSpec> = {
  operands: (spec) => ({ x: reads('f32', spec.length), ...splitOperands(spec, writes) }),
};

export const mergeContract: Contract<MergeSpec> = {
  operands: (spec) => ({ ...splitOperands(spec, reads), y: writes('f32', spec.length) }),
};
