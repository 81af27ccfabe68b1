import {
  type AdamwScalars,
  elementCount,
  operandsOf,
  type OptimizerStepSpec,
  stateFormats,
} from '@lowbit/core';
import { type Arrays } from '@lowbit/reference/arrays';
import { masterWeights, optimizerStep } from '@lowbit/reference/ops/optimizer-step';
import { halfSpacing, split } from '@lowbit/reference/ops/split';
import {
  around,
  type Case,
  cycle,
  nonFiniteValues,
  type Outcome,
  type SeededData,
} from '../case.ts';
import { expectClose, expectFewDifferences, ulps } from '../compare.ts';

/** All differ, so that a kernel cannot confuse two of them. */
const scalars: AdamwScalars = {
  beta1: 0.88,
  gain1: 0.12,
  beta2: 0.97,
  gain2: 0.03,
  decay: 0.998,
  stepSize: 0.02,
  rootCorrection: 2.5,
  eps: 1e-8,
};

function checkWeights(spec: OptimizerStepSpec, { inputs, actual, expected }: Outcome): void {
  const [before, got, wanted] = [inputs, actual, expected].map((arrays) =>
    masterWeights(spec, arrays),
  );
  expectClose(
    'weights',
    { inputs, actual: { weights: got }, expected: { weights: wanted } },
    (w, i) => {
      const correctionStep = spec.weights === 'split' ? halfSpacing(w) / 126 : 0;
      return ulps(3)(w) + 1e-4 * Math.abs(w - before[i]) + 1e-5 * scalars.stepSize + correctionStep;
    },
  );
  if (spec.weights === 'split') expectFewDifferences('param', { inputs, actual, expected });
}

function checkMoment(
  spec: OptimizerStepSpec,
  moment: 'm' | 'v',
  outcome: Outcome,
  nonFinite: boolean,
): void {
  if (spec.state === 'f32') {
    const before = outcome.inputs[moment];
    return expectClose(
      moment,
      outcome,
      (value, i) => ulps(4)(Math.abs(value) + Math.abs(before[i])) + 2 ** -126,
    );
  }
  const scales = `${moment}Scales`;
  if (spec.state === 'companded') {
    expectClose(scales, outcome, (scale) => Math.max(scale / 1024, 2 ** -24));
    expectFewDifferences(scales, outcome);
  } else {
    expectClose(scales, outcome, (scale) => 1e-5 * scale);
  }
  if (nonFinite) return;
  expectClose(moment, outcome, () => 1);
  expectFewDifferences(moment, outcome);
}

interface Variant {
  label: string;
  /** Steps that the reference takes first, to fill the state. */
  earlierSteps: number;
  gradient(data: SeededData, length: number, last: boolean): Float32Array;
  nonFinite?: boolean;
}

const ordinary = (data: SeededData, length: number) => data.spread(length, 2);
const random: Variant = { label: 'random', earlierSteps: 1, gradient: ordinary };

const variants: Variant[] = [
  { ...random, label: 'first step', earlierSteps: 0 },
  { label: 'wide range', earlierSteps: 3, gradient: (data, length) => data.spread(length, 7) },
  { label: 'zeros', earlierSteps: 1, gradient: (_, length) => new Float32Array(length) },
  {
    label: 'zero blocks',
    earlierSteps: 1,
    gradient: (data, length) => ordinary(data, length).fill(0, 100, 800),
  },
  { label: 'tiny', earlierSteps: 1, gradient: (data, length) => data.normal(length, 1e-6) },
  {
    label: 'underflowing',
    earlierSteps: 1,
    gradient: (data, length) => data.normal(length, 1e-25),
  },
  { label: 'huge', earlierSteps: 1, gradient: (data, length) => data.normal(length, 1e7) },
  ...nonFiniteValues.map((poison, index) => ({
    label: `with ${poison}`,
    earlierSteps: 1,
    nonFinite: true,
    gradient(data: SeededData, length: number, last: boolean) {
      const values = ordinary(data, length);
      if (last) values[cycle([300, 3, length - 1], index)] = poison;
      return values;
    },
  })),
];

function stepInputs(spec: OptimizerStepSpec, variant: Variant, data: SeededData): Arrays {
  const length = elementCount(spec.shape);
  const zeros = Object.entries(operandsOf(spec)).map(
    ([name, operand]) => [name, new Float32Array(operand.length)] as const,
  );
  let inputs: Arrays = { ...Object.fromEntries(zeros), param: data.normal(length, 0.1) };
  if (spec.weights === 'split') {
    const { high, correction } = split({ op: 'split', length }, { x: inputs.param });
    inputs = { ...inputs, param: high, correction };
  }
  for (let step = 0; step < variant.earlierSteps; step++) {
    inputs = optimizerStep(
      spec,
      { ...inputs, grad: variant.gradient(data, length, false) },
      scalars,
    );
  }
  return { ...inputs, grad: variant.gradient(data, length, true) };
}

function stepCase(
  state: OptimizerStepSpec['state'],
  shape: number[],
  turn: number,
  variant = random,
): Case {
  const weights = cycle(['f32', 'split'] as const, turn);
  const grad = cycle(['f32', 'bf16', 'bf16', 'f32'] as const, turn);
  const spec: OptimizerStepSpec = {
    op: 'optimizer-step',
    rule: 'adamw',
    shape,
    weights,
    grad,
    state,
  };
  return {
    name: `optimizer-step adamw ${state} ${shape.join('x')} weights=${weights} grad=${grad} ${variant.label}`,
    spec,
    scalars,
    nonFinite: variant.nonFinite,
    inputs: (data) => stepInputs(spec, variant, data),
    check(outcome) {
      checkWeights(spec, outcome);
      for (const moment of ['m', 'v'] as const)
        checkMoment(spec, moment, outcome, variant.nonFinite ?? false);
    },
  };
}

const flatShapes = [1, 3, ...around(32, 128, 256), 4099].map((length) => [length]);

const matrixShapes = [
  [1, 1],
  [1, 300],
  [300, 1],
  [3, 5],
  ...around(16, 128).map((cols) => [9, cols]),
  [5, 2051],
  [6, 7, 40],
  [12, 5, 3, 3],
  [3, 4, 2, 5, 7],
];

export function* optimizerStepCases(): Iterable<Case> {
  for (const [index, state] of stateFormats.entries()) {
    for (const [turn, shape] of (state === 'rank1' ? matrixShapes : flatShapes).entries()) {
      yield stepCase(state, shape, turn);
    }
    for (const turn of [0, 1, 2, 3]) yield stepCase(state, [8, 256], turn);
    for (const [turn, variant] of variants.entries())
      yield stepCase(state, [13, 100], turn + index, variant);
    yield stepCase(state, [259, 517], state === 'companded' ? 1 : 0);
  }
}
