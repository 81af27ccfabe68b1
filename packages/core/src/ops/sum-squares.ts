import { type FloatType, floatTypes } from '../dtype.ts';
import { badInput, checkChoice } from '../errors.ts';
import { checkSizes, type Operand, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

/** The f32 `sum` of the squares of all elements of `x0`, `x1` and so on. */
export interface SumSquaresSpec {
  readonly op: 'sum-squares';
  readonly dtype: FloatType;
  readonly lengths: readonly number[];
}

export const sumSquaresContract: FusedContract<SumSquaresSpec> = {
  operands({ dtype, lengths }) {
    checkChoice('dtype', dtype, floatTypes);
    if (!Array.isArray(lengths) || lengths.length === 0)
      throw badInput('lengths must be a list of one or more sizes');
    const operands: Record<string, Operand> = { sum: writes('f32', 1) };
    lengths.forEach((length: number, index) => {
      checkSizes({ length });
      operands[`x${index}`] = reads(dtype, length);
    });
    return operands;
  },
  decompose({ lengths }, operands, _scalars, { assign, lazy, reduce, scope }) {
    const { sum } = operands;
    for (const index of lengths.keys()) {
      scope(() => {
        const squares = reduce('sum', lazy(operands[`x${index}`]).square());
        assign(sum, index === 0 ? squares : lazy(squares).add(sum));
      });
    }
  },
};
