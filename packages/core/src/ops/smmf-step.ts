import { checkChoice } from '../errors.ts';
import { checkSizes, type Contract, reads, updates } from './contract.ts';
import { type Gated, gateOperand } from './optimizer-gate.ts';

/**
 * One in-place step on f32 `param` and `grad` `[rows, cols]`, with both moments kept as rank-1
 * factors. Neither moment ever exists in memory.
 *
 *     g += coupledDecay w
 *     m = beta1 (signs ? 1 : -1) mRows[i] mCols[j] + gain1 g      (m = g without `firstMoment`)
 *     v = beta2 vRows[i] vCols[j] + gain2 g g
 *     w = decay w - stepSize m / (sqrt(v) + eps)
 *
 * Then `signs = m > 0`. The new row factors are the row sums of `|m|` and of `v`. The new column
 * factors are the column sums over their total, or 0 if that is below 2^-126. The order of every
 * sum is fixed by the shape alone.
 */
export interface SmmfStepSpec extends Gated {
  readonly op: 'smmf-step';
  readonly rows: number;
  readonly cols: number;
  readonly firstMoment: boolean;
  /** With `firstMoment`: the divisor of `m` is at least `slope |m|`, and where `g` is 0, `w` only decays. */
  readonly safeguards?: boolean;
}

export const smmfStepContract: Contract<SmmfStepSpec> = {
  scalars: ({ safeguards }) => [
    ...['beta1', 'gain1', 'beta2', 'gain2', 'coupledDecay', 'decay', 'stepSize', 'eps'],
    ...(safeguards ? ['slope'] : []),
  ],
  operands({ rows, cols, firstMoment, gated }) {
    checkSizes({ rows, cols });
    checkChoice('firstMoment', firstMoment, [true, false]);
    const [perRow, perCol] = [updates('f32', rows), updates('f32', cols)];
    return {
      param: updates('f32', rows * cols),
      grad: reads('f32', rows * cols),
      ...(firstMoment && { signs: updates('u1', rows * cols), mRows: perRow, mCols: perCol }),
      vRows: perRow,
      vCols: perCol,
      ...gateOperand({ gated }),
    };
  },
};
