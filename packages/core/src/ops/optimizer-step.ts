import { elementCount, type FloatType, floatTypes } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, updates } from './contract.ts';
import { type Gated, gateOperand } from './optimizer-gate.ts';
import { maxRank1Axes, type StateFormat, stateFormats, stateOperands } from './optimizer-state.ts';
import { type SplitFormat, splitFormatOf } from './split.ts';

/**
 * Each update rule's scalars. The host computes them in f64, so that no kernel raises a power or
 * loses digits in `1 - beta`. Every rule ends with `w = decay * w - stepSize * d`.
 *
 *     adamw      m = beta1 m + gain1 g;  v = beta2 v + gain2 g g
 *                d = m / (sqrt(v) rootCorrection + eps)
 *     sgd        g += coupledDecay w;  m = beta1 m + g;  d = momentumGain m + gradGain g
 *     lion       d = sign(beta1 m + gain1 g), NaN if g is not finite;  m = beta2 m + gain2 g
 *     factored   m = beta1 m + gain1 g;  d = m / (f + eps)
 *     adafactor  m = beta1 m + gain1 g f;  d = m
 *
 * `f` is the product of the element's `rowFactors` and `colFactors`. Rows and columns are the last
 * two axes, and earlier axes are a batch: f32 `[batch, rows]` and `[batch, cols]`.
 */
export const ruleScalarNames = {
  adamw: ['beta1', 'gain1', 'beta2', 'gain2', 'decay', 'stepSize', 'rootCorrection', 'eps'],
  sgd: ['beta1', 'coupledDecay', 'momentumGain', 'gradGain', 'decay', 'stepSize'],
  lion: ['beta1', 'gain1', 'beta2', 'gain2', 'decay', 'stepSize'],
  factored: ['beta1', 'gain1', 'decay', 'stepSize', 'eps'],
  adafactor: ['beta1', 'gain1', 'decay', 'stepSize'],
} as const;

export type UpdateRule = keyof typeof ruleScalarNames;

export const updateRules = Object.keys(ruleScalarNames) as UpdateRule[];

/** The state formats that each rule is fused with. */
export const ruleStates: Record<UpdateRule, readonly StateFormat[]> = {
  adamw: stateFormats,
  sgd: ['f32', 'block4', 'companded', 'companded-f32'],
  lion: ['f32', 'companded', 'companded-f32'],
  factored: ['f32', 'block4'],
  adafactor: ['f32', 'polar4', 'polar3'],
};

/**
 * One fused, in-place step: decode the state, update it and the weights from the fresh f32 moments,
 * and encode it again.
 */
export interface OptimizerStepSpec extends Gated {
  readonly op: 'optimizer-step';
  readonly rule: UpdateRule;
  /** `rank1` takes 2 to {@link maxRank1Axes} axes, and the rules with factors 2 or more. */
  readonly shape: readonly number[];
  /** `split`: `param` is the high part, beside a `correction`, as the `split` kernel writes them. */
  readonly weights: 'f32' | 'split';
  readonly split?: SplitFormat;
  readonly grad: FloatType;
  readonly state: StateFormat;
  /**
   * A `v` gets a code of at least 1: in the companded formats if it is 2^-126 or more, and in
   * `block8` if it and its scale are positive. The other formats have no code for 0.
   */
  readonly varianceFloor?: boolean;
  /**
   * For a state that is not f32, keeps its rounding from moving a weight too far or for ever:
   *
   * - In `adamw` and `factored`, the divisor of `m` is at least `slope |m|`.
   * - Where `grad` is 0, an old `m` of at most `idleLevel` times its block's scale is first multiplied
   *   by `idleGain`. The polar states cannot store 0, so there `d` is 0 in place of that.
   */
  readonly safeguards?: boolean;
}

export const safeguardScalarNames = ['slope', 'idleGain', 'idleLevel'] as const;

export function momentsOf(rule: UpdateRule): ('m' | 'v')[] {
  return rule === 'adamw' ? ['m', 'v'] : ['m'];
}

function factorOperands({ rule, shape }: OptimizerStepSpec): Record<string, Operand> {
  if (rule !== 'factored' && rule !== 'adafactor') return {};
  if (shape.length < 2) throw badInput(`the ${rule} rule needs two or more axes`);
  const [rows, cols] = shape.slice(-2);
  const length = elementCount(shape);
  return { rowFactors: reads('f32', length / cols), colFactors: reads('f32', length / rows) };
}

export const optimizerStepContract: Contract<OptimizerStepSpec> = {
  scalars: ({ rule, safeguards }) => [
    ...ruleScalarNames[rule],
    ...(safeguards ? safeguardScalarNames : []),
  ],
  operands(spec) {
    const { rule, shape, weights, grad, state } = spec;
    checkChoice('rule', rule, updateRules);
    checkChoice('weights', weights, ['f32', 'split']);
    checkChoice('the gradient type', grad, floatTypes);
    checkChoice(`the state of ${rule}`, state, ruleStates[rule]);
    if (spec.safeguards && state === 'f32') throw badInput('an f32 state takes no safeguards');
    for (const size of shape) checkSizes({ 'an axis': size });
    if (state === 'rank1') checkInteger('the axis count for rank1', shape.length, 2, maxRank1Axes);
    const length = elementCount(shape);
    const { high, correction } = splitFormatOf(spec);
    return {
      param: updates(weights === 'split' ? high : 'f32', length),
      ...(weights === 'split' && { correction: updates(correction, length) }),
      grad: reads(grad, length),
      ...factorOperands(spec),
      ...stateOperands(state, shape, momentsOf(rule)),
      ...gateOperand(spec),
    };
  },
};
