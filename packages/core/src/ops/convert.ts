import { type FloatType, floatTypes } from '../dtype.ts';
import { badInput, checkChoice } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';

/**
 * Copies `x` to `y` between f32 and a 16-bit float type. It rounds to nearest even, keeps f16
 * subnormals, and overflows to infinity. Bit-exact, but for the payload of a NaN.
 */
export interface ConvertSpec {
  readonly op: 'convert';
  readonly length: number;
  readonly from: FloatType;
  readonly to: FloatType;
}

export const convertContract: Contract<ConvertSpec> = {
  operands({ length, from, to }) {
    checkSizes({ length });
    checkChoice('the source type', from, floatTypes);
    checkChoice('the target type', to, floatTypes);
    if ((from === 'f32') === (to === 'f32')) {
      throw badInput(`a conversion goes between f32 and a 16-bit type, not from ${from} to ${to}`);
    }
    return { x: reads(from, length), y: writes(to, length) };
  },
};
