import { badInput, checkChoice } from '../errors.ts';
import { type Operand, reads } from './contract.ts';
import type { FusedContract } from './fused.ts';
import { gateLength } from './optimizer-gate.ts';
import { optimizerStepContract, type OptimizerStepSpec } from './optimizer-step.ts';

/**
 * An `optimizer-step` of each of many tensors, with the same scalars. A member's operands end in its
 * index: `param0`, `grad0`, `param1`. `gate` has a row for each member. No rule with factors is taken.
 */
export interface OptimizerStepListSpec extends Omit<OptimizerStepSpec, 'op' | 'shape'> {
  readonly op: 'optimizer-step-list';
  readonly shapes: readonly (readonly number[])[];
  /** Every gradient is first multiplied, in f32, by the one element of the operand `gradFactor`. */
  readonly scaled?: boolean;
}

/** The step of one member, on its gradient as it is stored. */
export function memberStep(list: OptimizerStepListSpec, index: number): OptimizerStepSpec {
  const fields = Object.entries(list).filter(([name]) => name !== 'shapes' && name !== 'scaled');
  const shared = Object.fromEntries(fields) as Omit<OptimizerStepSpec, 'shape'>;
  return { ...shared, op: 'optimizer-step', shape: list.shapes[index] };
}

const ownOperands = (step: OptimizerStepSpec) =>
  Object.entries(optimizerStepContract.operands({ ...step, gated: false }));

export const optimizerStepListContract: FusedContract<OptimizerStepListSpec> = {
  scalars: (spec) => optimizerStepContract.scalars?.(memberStep(spec, 0)) ?? [],
  operands(spec) {
    const { rule, shapes, gated, scaled } = spec;
    checkChoice('the rule of a list', rule, ['adamw', 'sgd', 'lion']);
    if (!Array.isArray(shapes) || shapes.length === 0 || !shapes.every(Array.isArray))
      throw badInput('shapes must be a list of one or more shapes');
    const operands: Record<string, Operand> = {};
    for (const index of shapes.keys()) {
      for (const [name, operand] of ownOperands(memberStep(spec, index)))
        operands[name + index] = operand;
    }
    if (gated) operands.gate = reads('f32', shapes.length * gateLength);
    if (scaled) operands.gradFactor = reads('f32', 1);
    return operands;
  },
  decompose(spec, operands, scalars, { run, empty, scope, compute, lazy }) {
    for (const index of spec.shapes.keys()) {
      scope(() => {
        const step = memberStep(spec, index);
        const own = Object.fromEntries(
          ownOperands(step).map(([name]) => [name, operands[name + index]]),
        );
        if (spec.scaled) own.grad = compute(lazy(own.grad).mul(operands.gradFactor));
        if (spec.gated) {
          const { gate } = operands;
          const row = {
            offset: index * gateLength,
            shape: [1, 1, 1, 1, gateLength],
            strides: [0, 0, 0, 0, 1],
          };
          const copy = { op: 'copy', dtype: 'f32', length: gate.length, ...row };
          run(copy, { x: gate, y: (own.gate = empty([gateLength])) });
        }
        const typed = { ...step, grad: own.grad.dtype };
        run(typed, own, scalars);
      });
    }
  },
};
