import { type FloatType, floatTypes } from '../dtype.ts';
import { badInput, checkChoice } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';

/**
 * Copies `x` to `y` between f32 and a 16-bit float type. It rounds to nearest even, keeps f16
 * subnormals, and overflows to infinity. Bit-exact, but for the payload of a NaN.
 *
 * With `scaledRow`, from f32 to f16, nothing finite overflows or vanishes: `x` is `y` times one of
 * f32 `scales` for each row. A scale is the power of two nearest 1 that brings the exponent of the
 * row's largest magnitude within {@link scaledExponents}. It is 1 for a row with NaN or infinity.
 * For a row of zeros and subnormals it is 0, as is `y`.
 */
export interface ConvertSpec {
  readonly op: 'convert';
  readonly length: number;
  readonly from: FloatType;
  readonly to: FloatType;
  /** The length of the rows that each get a scale. It divides `length`. */
  readonly scaledRow?: number;
}

/** Between these, f16 holds a row to 2^-17 of its largest value or better, and cannot overflow. */
export const scaledExponents = { least: -8, most: 14 } as const;

export const convertContract: Contract<ConvertSpec> = {
  operands({ length, from, to, scaledRow }) {
    checkSizes({ length });
    checkChoice('the source type', from, floatTypes);
    checkChoice('the target type', to, floatTypes);
    if ((from === 'f32') === (to === 'f32')) {
      throw badInput(`a conversion goes between f32 and a 16-bit type, not from ${from} to ${to}`);
    }
    const operands = { x: reads(from, length), y: writes(to, length) };
    if (scaledRow === undefined) return operands;
    checkSizes({ scaledRow });
    if (to !== 'f16' || length % scaledRow !== 0) {
      throw badInput(`only whole rows of f16 have scales, not ${length} ${to} in ${scaledRow}s`);
    }
    return { ...operands, scales: writes('f32', length / scaledRow) };
  },
};
