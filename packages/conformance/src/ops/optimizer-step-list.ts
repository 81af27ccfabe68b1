import {
  gateLength,
  gateScalarNames,
  memberStep,
  operandsOf,
  type OptimizerStepListSpec,
  ruleStates,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { type Case, cycle } from '../case.ts';
import { expectExact } from '../compare.ts';
import { idling, random, stepCase, stepScalars, variants } from './optimizer-step.ts';

type Kind = Omit<OptimizerStepListSpec, 'op' | 'shapes'>;

/** Some end inside a byte, and some fill a block of threads or go on into another. */
const shapes = [
  [3, 5],
  [8, 256],
  [1, 1],
  [5, 3, 275],
  [9, 128],
];

const gradFactor = Math.fround(0.3);
const isShut = (index: number) => index % 3 === 1;

/** Each member is made and judged as a step of its own. Behind a gate, some are shut. */
function listCase(kind: Kind, memberShapes = shapes, variant = random): Case {
  const spec: OptimizerStepListSpec = { op: 'optimizer-step-list', shapes: memberShapes, ...kind };
  const members = memberShapes.map((shape, index) =>
    stepCase({ ...memberStep(spec, index), gated: false }, shape, 0, variant),
  );
  const flags = (['safeguards', 'scaled', 'gated'] as const).filter((flag) => kind[flag]);
  const partOf = (arrays: Arrays, index: number): Arrays =>
    Object.fromEntries(
      Object.keys(operandsOf(members[index].spec))
        .filter((name) => name + index in arrays)
        .map((name) => [name, arrays[name + index]]),
    );
  return {
    name:
      `optimizer-step-list ${kind.rule} ${kind.state} of ${members.length} weights=${kind.weights} ` +
      [`grad=${kind.grad}`, ...flags, variant.label].join(' '),
    spec,
    scalars: {
      ...stepScalars,
      ...(kind.gated && Object.fromEntries(gateScalarNames.map((name) => [name, 0.5]))),
    },
    nonFinite: variant.nonFinite,
    inputs(data) {
      const gate = new Float32Array(members.length * gateLength);
      const inputs: Arrays = { gate, gradFactor: [gradFactor] };
      members.forEach((member, index) => {
        for (const [name, values] of Object.entries(member.inputs(data)))
          inputs[name + index] = values;
        if (!isShut(index))
          gate.set([1, ...gateScalarNames.map((name) => stepScalars[name])], index * gateLength);
      });
      return inputs;
    },
    check(outcome) {
      members.forEach((member, index) => {
        const [inputs, actual, expected] = [outcome.inputs, outcome.actual, outcome.expected].map(
          (arrays) => partOf(arrays, index),
        );
        if (kind.scaled) inputs.grad = Float32Array.from(inputs.grad, (g) => g * gradFactor);
        if (!kind.gated || !isShut(index)) return member.check({ inputs, actual, expected });
        for (const name in expected) expectExact(name, { inputs, actual, expected: inputs });
      });
    },
  };
}

export function* optimizerStepListCases(): Iterable<Case> {
  for (const [index, state] of ruleStates.adamw.entries()) {
    const weights = state.startsWith('companded') ? 'split' : 'f32';
    const kind = { rule: 'adamw', state, weights, grad: 'f32' } as const;
    yield listCase(kind);
    const guarded = { safeguards: state !== 'f32', scaled: true, gated: true };
    yield listCase(
      { ...kind, ...guarded, grad: cycle(['bf16', 'f16', 'f32'] as const, index + 2) },
      shapes,
      idling,
    );
  }
  const plain = { weights: 'f32', grad: 'f32' } as const;
  yield listCase({ rule: 'sgd', state: 'block4', ...plain, scaled: true });
  yield listCase({ rule: 'lion', state: 'companded', weights: 'split', grad: 'bf16' });
  yield listCase({ rule: 'adamw', state: 'f32', ...plain }, [[7]]);
  yield listCase(
    { rule: 'adamw', state: 'block4', ...plain },
    Array.from({ length: 37 }, (_, i) => [1 + 5 * i]),
  );
  yield listCase({ rule: 'adamw', state: 'polar4', ...plain }, [[100], [16_500], [65]]);
  for (const variant of variants.filter(({ nonFinite }) => nonFinite))
    yield listCase(
      { rule: 'adamw', state: 'companded', weights: 'split', grad: 'bf16' },
      [[2100], [400]],
      variant,
    );
}
