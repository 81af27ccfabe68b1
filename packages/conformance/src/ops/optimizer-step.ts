import {
  codeTable,
  elementCount,
  integerRange,
  momentsOf,
  operandsOf,
  type OptimizerStepSpec,
  polarPairBits,
  ruleStates,
  splitFormatOf,
  stateBlockSize,
  updateRules,
} from '@lowbit/core';
import { type Arrays, tabulate } from '@lowbit/reference/arrays';
import {
  freshValues,
  masterWeights,
  optimizerStep,
  storedWeights,
} from '@lowbit/reference/ops/optimizer-step';
import { pairCodes } from '@lowbit/reference/ops/polar';
import { halfSpacing } from '@lowbit/reference/ops/split';
import {
  around,
  type Case,
  cycle,
  nonFiniteValues,
  type Outcome,
  type SeededData,
} from '../case.ts';
import { expectClose, expectFewDifferences, largestMagnitude, ulps } from '../compare.ts';
import { gatedCases } from './optimizer-gate.ts';
import { otherSplitFormats } from './split.ts';

/** Those of every rule. All differ, so that a kernel cannot confuse two of them. */
export const stepScalars = {
  beta1: 0.88,
  gain1: 0.12,
  beta2: 0.97,
  gain2: 0.03,
  decay: 0.998,
  stepSize: 0.02,
  rootCorrection: 2.5,
  eps: 1e-8,
  coupledDecay: 0.05,
  momentumGain: 0.8,
  gradGain: 0.7,
  // Steep enough to bound about a third of the steps.
  slope: 4.1,
  idleGain: 0.37,
  idleLevel: 0.31,
};

/** A sum that cancels keeps the rounding error of its terms. AdamW divides their size out. */
function termSize({ rule }: OptimizerStepSpec, inputs: Arrays): number {
  return rule === 'adamw' ? 0 : largestMagnitude(inputs.grad);
}

function checkWeights(spec: OptimizerStepSpec, { inputs, actual, expected }: Outcome): void {
  const [before, got, wanted] = [inputs, actual, expected].map((arrays) =>
    masterWeights(spec, arrays),
  );
  const format = splitFormatOf(spec);
  const floor = stepScalars.stepSize * (1e-5 + ulps(4)(termSize(spec, inputs)));
  expectClose(
    'weights',
    { inputs, actual: { weights: got }, expected: { weights: wanted } },
    (w, i) => {
      const correctionStep = halfSpacing(w, format) / (integerRange(format.correction)[1] - 1);
      return (
        ulps(3)(w) +
        1e-4 * Math.abs(w - before[i]) +
        floor +
        (spec.weights === 'split' ? correctionStep : 0)
      );
    },
  );
  if (spec.weights === 'split') expectFewDifferences('param', { inputs, actual, expected });
}

function expectCodes(name: string, outcome: Outcome): void {
  expectClose(name, outcome, () => 1);
  expectFewDifferences(name, outcome);
}

/**
 * Takes the device's 8-bit code of `m` as right where the value lies on the midpoint beside it.
 * Ratios of bf16 gradients often do exactly, and the last bit of a product then picks the code.
 */
function withTiesAsFound(spec: OptimizerStepSpec, outcome: Outcome): Outcome {
  const { inputs, actual, expected } = outcome;
  const { midpoints } = codeTable('dynamic-signed', 8);
  const { m } = freshValues(spec, inputs, stepScalars);
  const codes = tabulate(m.length, (i) => {
    const scaled = m[i] / expected.mScales[Math.floor(i / stateBlockSize.block8)];
    const between = midpoints[Math.min(actual.m[i], expected.m[i])];
    const tied =
      Math.abs(actual.m[i] - expected.m[i]) === 1 && Math.abs(scaled - between) <= ulps(2)(scaled);
    return tied ? actual.m[i] : expected.m[i];
  });
  return { inputs, actual, expected: { m: codes } };
}

/** The same for the root of a companded `v`, where the scales are exact. */
function withRootTiesAsFound(spec: OptimizerStepSpec, outcome: Outcome): Outcome {
  const { inputs, actual, expected } = outcome;
  const { v } = freshValues(spec, inputs, stepScalars);
  const codes = tabulate(v.length, (i) => {
    const scale = expected.vScales[Math.floor(i / stateBlockSize.companded)];
    const steps = (255 * Math.sqrt(v[i])) / scale;
    const tied = Math.abs(steps - (actual.v[i] + expected.v[i]) / 2) <= ulps(2)(steps);
    return tied ? actual.v[i] : expected.v[i];
  });
  return { inputs, actual, expected: { v: codes } };
}

function checkMoment(
  spec: OptimizerStepSpec,
  moment: 'm' | 'v',
  outcome: Outcome,
  nonFinite: boolean,
): void {
  const { state } = spec;
  if (state === 'f32') {
    const [before, terms] = [outcome.inputs[moment], termSize(spec, outcome.inputs)];
    return expectClose(
      moment,
      outcome,
      (value, i) => ulps(4)(Math.abs(value) + Math.abs(before[i]) + terms) + 2 ** -126,
    );
  }
  const polar = state === 'polar4' || state === 'polar3';
  const scales = `${moment}${polar ? 'Maxima' : 'Scales'}`;
  if (state === 'companded') {
    expectClose(scales, outcome, (scale) => Math.max(scale / 1024, 2 ** -24));
    expectFewDifferences(scales, outcome);
  } else {
    expectClose(scales, outcome, (scale) => 1e-5 * scale);
  }
  if (nonFinite) return;
  if (state === 'block8' && moment === 'm') return expectCodes('m', withTiesAsFound(spec, outcome));
  if (state === 'companded-f32' && moment === 'v')
    return expectCodes('v', withRootTiesAsFound(spec, outcome));
  expectCodes(polar ? `${moment}Scales` : moment, outcome);
  if (!polar) return;
  const [actual, expected] = [outcome.actual, outcome.expected].map((arrays) => ({
    pairs: pairCodes(arrays[moment], polarPairBits[state]),
  }));
  expectFewDifferences('pairs', { inputs: {}, actual, expected });
}

export interface Variant {
  label: string;
  /** Steps that the reference takes first, to fill the state. */
  earlierSteps: number;
  gradient(data: SeededData, length: number, last: boolean): Float32Array;
  weights?(length: number): Float32Array;
  nonFinite?: boolean;
}

const ordinary = (data: SeededData, length: number) => data.spread(length, 2);
export const random: Variant = { label: 'random', earlierSteps: 1, gradient: ordinary };

export const variants: Variant[] = [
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
  {
    label: 'small scales',
    earlierSteps: 1,
    gradient: (data, length) =>
      // Every square stays a normal number, since a GPU may flush the others.
      data.normal(length, 1e-17).map((g) => g + Math.sign(g) * 2e-18),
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

/** For the safeguards: gradients that stop in runs, and one by one. */
export const idling: Variant = {
  label: 'idling',
  earlierSteps: 2,
  gradient(data, length, last) {
    const values = data.spread(length, 5);
    return last ? values.fill(0, 100, 400).map((g, i) => (i > 700 && i % 7 === 0 ? 0 : g)) : values;
  },
};

/** A first step of AdamW brings these weights just below 1, where rounding crosses an exponent. */
const belowOne: Variant = {
  label: 'weights just below a power of two',
  earlierSteps: 0,
  gradient: (_, length) => new Float32Array(length).fill(1),
  weights(length) {
    const { stepSize, gain1, gain2, rootCorrection, decay } = stepScalars;
    const move = (stepSize * gain1) / (Math.sqrt(gain2) * rootCorrection);
    return tabulate(length, (i) => (1 + move - i * 2 ** -24) / decay);
  },
};

function stepInputs(spec: OptimizerStepSpec, variant: Variant, data: SeededData): Arrays {
  const length = elementCount(spec.shape);
  const initial = Object.entries(operandsOf(spec)).map(
    ([name, operand]) =>
      [
        name,
        name.endsWith('Factors')
          ? data.uniform(operand.length, 0.4, 1)
          : new Float32Array(operand.length),
      ] as const,
  );
  const inputs: Arrays = {
    ...Object.fromEntries(initial),
    ...storedWeights(spec, variant.weights?.(length) ?? data.normal(length, 0.1)),
  };
  for (let step = 0; step < variant.earlierSteps; step++) {
    Object.assign(
      inputs,
      optimizerStep(spec, { ...inputs, grad: variant.gradient(data, length, false) }, stepScalars),
    );
  }
  return { ...inputs, grad: variant.gradient(data, length, true) };
}

type Kind = Pick<OptimizerStepSpec, 'rule' | 'state'> & Partial<OptimizerStepSpec>;

export function stepCase(kind: Kind, shape: number[], turn: number, variant = random): Case {
  const spec: OptimizerStepSpec = {
    op: 'optimizer-step',
    shape,
    weights: cycle(['f32', 'split'] as const, turn),
    grad: cycle(['f32', 'bf16', 'bf16', 'f32'] as const, turn),
    ...kind,
  };
  const weights = spec.split ? `${spec.split.high}+${spec.split.correction}` : spec.weights;
  return {
    name:
      `optimizer-step ${spec.rule} ${spec.state} ${shape.join('x')} weights=${weights} grad=${spec.grad}` +
      `${spec.varianceFloor ? ' floored' : ''}${spec.safeguards ? ' safeguarded' : ''} ${variant.label}`,
    spec,
    scalars: stepScalars,
    nonFinite: variant.nonFinite,
    inputs: (data) => stepInputs(spec, variant, data),
    check(outcome) {
      checkWeights(spec, outcome);
      for (const moment of momentsOf(spec.rule))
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

function* adamwCases(): Iterable<Case> {
  for (const [index, state] of ruleStates.adamw.entries()) {
    const kind = { rule: 'adamw', state } as const;
    for (const [turn, shape] of (state === 'rank1' ? matrixShapes : flatShapes).entries()) {
      yield stepCase(kind, shape, turn);
    }
    for (const turn of [0, 1, 2, 3]) yield stepCase(kind, [8, 256], turn);
    for (const [turn, variant] of variants.entries())
      yield stepCase(kind, [13, 100], turn + index, variant);
    if (state !== 'companded-f32' && state !== 'polar3')
      yield stepCase(kind, [259, 517], state === 'companded' ? 1 : 0);
  }
  yield stepCase({ rule: 'adamw', state: 'companded' }, [1300], 1, belowOne);
  yield stepCase({ rule: 'adamw', state: 'polar3' }, [33_001], 0);
  for (const state of ['block8', 'companded', 'companded-f32'] as const) {
    for (const variant of variants.slice(1, 4))
      yield stepCase({ rule: 'adamw', state, varianceFloor: true }, [13, 100], 1, variant);
  }
}

function* safeguardedCases(): Iterable<Case> {
  for (const rule of updateRules) {
    for (const state of ruleStates[rule].slice(1)) {
      const kind = { rule, state, safeguards: true };
      for (const turn of [0, 1]) yield stepCase(kind, [13, 257], turn, idling);
      if (rule !== 'adamw') continue;
      yield stepCase({ ...kind, grad: 'f16', varianceFloor: true }, [13, 100], 0, idling);
      for (const variant of variants.filter(({ nonFinite }) => nonFinite).slice(0, 2))
        yield stepCase(kind, [13, 100], 0, variant);
    }
  }
  for (const length of [1300, 1301])
    yield* gatedCases(
      stepCase({ rule: 'adamw', state: 'block8', safeguards: true }, [length], 1, idling),
    );
}

export function* optimizerStepCases(): Iterable<Case> {
  yield* adamwCases();
  yield* safeguardedCases();
  for (const rule of updateRules) {
    const states = rule === 'adamw' ? ruleStates.adamw : ruleStates[rule].slice(1, 2);
    for (const state of states) {
      for (const cols of rule === 'adamw' ? [300, 101] : [300])
        yield* gatedCases(stepCase({ rule, state }, [13, cols], 1));
    }
  }
  for (const rule of updateRules.filter((name) => name !== 'adamw')) {
    for (const [index, state] of ruleStates[rule].entries()) {
      for (const [turn, shape] of [
        [1, 1],
        [3, 5],
        [9, 129],
        [3, 7, 40],
        [300, 1],
        [4, 512],
      ].entries()) {
        yield stepCase({ rule, state }, shape, turn + index);
      }
      const special = variants.filter(
        ({ label, nonFinite }) => nonFinite || label.startsWith('zero'),
      );
      for (const variant of special) yield stepCase({ rule, state }, [13, 100], index, variant);
      if (index === 1) yield stepCase({ rule, state }, [131, 517], 0);
    }
  }
  for (const [index, split] of otherSplitFormats.entries()) {
    for (const rule of ['adamw', 'sgd', 'lion'] as const) {
      const state = cycle(['companded', 'f32', 'companded-f32'] as const, index);
      yield stepCase({ rule, state, split, weights: 'split', grad: split.high }, [1031], 0);
    }
  }
}
