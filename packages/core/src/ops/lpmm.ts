// Kernels for training with weights, gradients and moments all stored as codes. Each group of 2048
// elements has an f32 scale `s`, its largest magnitude (0 below 2^-126). With B = 2^(bits-1) - 1 and
// `z = x / s * B`, a linear code is `k + B` and decodes as `k * s / B`. Nearest rounding takes the
// even `k` on a tie. Stochastic rounding takes `floor(z) + (U < z - floor(z))`, where U is the
// element's `randomUniform`. So that tiny updates count, a kernel keeps both to 2^-20 or finer. A group
// that is not finite gets a non-finite scale.
import { checkChoice } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, updates, writes } from './contract.ts';
import { type Gated, gateOperand } from './optimizer-gate.ts';
import { ruleScalarNames } from './optimizer-step.ts';
import type { Rounding } from './quantize.ts';

export const linearGroupSize = 2048;
export const linearWidths = [8, 10, 12] as const;
export type LinearWidth = (typeof linearWidths)[number];

/**
 * Encodes f32 `x` into `codes` and `scales`. With `accumulate` it encodes the sum of `x` and what
 * they held. Scalars: `key0` and `key1`, if stochastic.
 */
export interface LinearEncodeSpec {
  readonly op: 'linear-encode';
  readonly length: number;
  readonly bits: LinearWidth;
  readonly rounding: Rounding;
  readonly accumulate: boolean;
}

/** Decodes `codes` and `scales` into f32 `y`. */
export interface LinearDecodeSpec {
  readonly op: 'linear-decode';
  readonly length: number;
  readonly bits: LinearWidth;
}

/**
 * One in-place step on linear `param` and 8-bit linear `grad`. The moments are 8-bit table codes
 * as `quantize` makes them: `dynamic-signed` m, and `dynamic-unsigned` v, whose code is at least 1
 * where `v > 0` and its scale is not 0. With `g = gradGain * grad`:
 *
 * - `sgd`: `m = beta1 m + g + coupledDecay w` is encoded and decoded, then `w -= stepSize m`.
 * - `adamw`: the rule of `optimizer-step`, from the fresh moments.
 *
 * `w`, `m` and `v` each round with their own key. `gradScales` become 0, which empties the
 * accumulator. A group whose `gradScales` entry is not finite is left exactly as it was, that entry
 * included, since there is no other copy of its weights.
 */
export interface LpmmStepSpec extends Gated {
  readonly op: 'lpmm-step';
  readonly rule: 'sgd' | 'adamw';
  readonly length: number;
  /** Of `param`. */
  readonly bits: LinearWidth;
  readonly rounding: Rounding;
  /** In `adamw`, the divisor of `m` is at least the scalar `slope` times `|m|`. */
  readonly safeguards?: boolean;
}

function linearOperands(
  length: number,
  bits: LinearWidth,
  operand: typeof reads,
): Record<'codes' | 'scales', Operand> {
  checkSizes({ length });
  checkChoice('bits', bits, linearWidths);
  return {
    codes: operand(`u${bits}`, length),
    scales: operand('f32', Math.ceil(length / linearGroupSize)),
  };
}

export const linearEncodeContract: Contract<LinearEncodeSpec> = {
  scalars: ({ rounding }) => (rounding === 'stochastic' ? ['key0', 'key1'] : []),
  operands({ length, bits, rounding, accumulate }) {
    checkChoice('rounding', rounding, ['nearest', 'stochastic']);
    return {
      x: reads('f32', length),
      ...linearOperands(length, bits, accumulate ? updates : writes),
    };
  },
};

export const linearDecodeContract: Contract<LinearDecodeSpec> = {
  operands: ({ length, bits }) => ({
    ...linearOperands(length, bits, reads),
    y: writes('f32', length),
  }),
};

export const lpmmStepContract: Contract<LpmmStepSpec> = {
  scalars: ({ rule, rounding, safeguards }) => [
    'gradGain',
    ...(safeguards ? ['slope'] : []),
    ...(rule === 'sgd' ? ['beta1', 'coupledDecay', 'stepSize'] : ruleScalarNames.adamw),
    ...(rounding === 'nearest' ? [] : rule === 'sgd' ? ['w', 'm'] : ['w', 'm', 'v']).flatMap(
      (role) => [`${role}Key0`, `${role}Key1`],
    ),
  ],
  operands({ rule, length, bits, rounding, gated }) {
    checkChoice('rule', rule, ['sgd', 'adamw']);
    checkChoice('rounding', rounding, ['nearest', 'stochastic']);
    const { codes, scales } = linearOperands(length, bits, updates);
    const bytes = updates('u8', length);
    return {
      param: codes,
      paramScales: scales,
      grad: reads('u8', length),
      gradScales: scales,
      m: bytes,
      mScales: scales,
      ...(rule === 'adamw' && { v: bytes, vScales: scales }),
      ...gateOperand({ gated }),
    };
  },
};
