import {
  type LinearEncodeSpec,
  type LinearWidth,
  linearWidths,
  type LpmmStepSpec,
  operandsOf,
  randomKey,
  type Rounding,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { encodeLinear, lpmmStep } from '@lowbit/reference/ops/lpmm';
import { around, type Case, cycle, type Outcome } from '../case.ts';
import { expectClose, expectFewDifferences, ulps } from '../compare.ts';
import { gatedCases } from './optimizer-gate.ts';
import { idling, random, stepScalars, type Variant, variants } from './optimizer-step.ts';

const keys = Object.fromEntries(
  ['key', 'wKey', 'mKey', 'vKey'].flatMap((name, stream) =>
    Object.values(randomKey({ seed: 3, stream })).map((word, index) => [
      `${name}${index}`,
      word as number,
    ]),
  ),
);

/** Twelve-bit codes are close to the rounding error of f32, so more of them fall on a boundary. */
function checkCodes(codes: string, scales: string, outcome: Outcome): void {
  expectClose(scales, outcome, (scale) => 1e-5 * scale);
  if (!Array.from(outcome.expected[scales]).every(Number.isFinite)) return;
  expectClose(codes, outcome, () => 1);
  expectFewDifferences(codes, outcome, 1 / 100);
}

function* codecCases(
  length: number,
  bits: LinearWidth,
  rounding: Rounding,
  variant: Variant,
): Iterable<Case> {
  const { nonFinite } = variant;
  const label = `${bits} bits of ${length} ${rounding} ${variant.label}`;
  for (const accumulate of [false, true]) {
    const spec: LinearEncodeSpec = { op: 'linear-encode', length, bits, rounding, accumulate };
    yield {
      name: `linear-encode ${label}${accumulate ? ' accumulating' : ''}`,
      spec,
      scalars: keys,
      nonFinite,
      inputs: (data) => ({
        x: variant.gradient(data, length, true),
        ...(accumulate && encodeLinear(variant.gradient(data, length, false), bits)),
      }),
      check: (outcome) => checkCodes('codes', 'scales', outcome),
    };
  }
  yield {
    name: `linear-decode ${label}`,
    spec: { op: 'linear-decode', length, bits },
    nonFinite,
    inputs: (data) => encodeLinear(variant.gradient(data, length, true), bits),
    check: (outcome) => expectClose('y', outcome, ulps(4)),
  };
}

function stepCase(spec: LpmmStepSpec, variant: Variant): Case {
  const { rule, length, bits, rounding } = spec;
  // Small enough that one step in a code of m moves a weight by less than one of its own.
  const scalars = {
    ...stepScalars,
    ...keys,
    stepSize: rule === 'sgd' ? 0.002 : stepScalars.stepSize,
  };
  return {
    name: `lpmm-step ${rule} ${bits} bits of ${length} ${rounding}${spec.safeguards ? ' safeguarded' : ''} ${variant.label}`,
    spec,
    scalars,
    nonFinite: variant.nonFinite,
    inputs(data) {
      const zeros = Object.entries(operandsOf(spec)).map(
        ([name, operand]) => [name, new Float32Array(operand.length)] as const,
      );
      const weights = encodeLinear(data.normal(length), bits);
      let inputs: Arrays = {
        ...Object.fromEntries(zeros),
        param: weights.codes,
        paramScales: weights.scales,
      };
      for (let step = 0; ; step++) {
        const last = step === variant.earlierSteps;
        const { codes, scales } = encodeLinear(variant.gradient(data, length, last), 8);
        inputs = { ...inputs, grad: codes, gradScales: scales };
        if (last) return inputs;
        inputs = lpmmStep(spec, inputs, scalars);
      }
    },
    check(outcome) {
      expectClose('gradScales', outcome, () => 0);
      for (const name of rule === 'sgd' ? ['param', 'm'] : ['param', 'm', 'v'])
        checkCodes(name, `${name}Scales`, outcome);
    },
  };
}

export function* lpmmCases(): Iterable<Case> {
  const special = variants.filter(
    ({ label, nonFinite }) => nonFinite || /^(zero|first|tiny)/.test(label),
  );
  const trials = [
    ...[1, 2, 3, ...around(16, 2048), 6200, 6144, 70_003].map((length) => ({
      length,
      variant: random,
    })),
    ...special.map((variant) => ({ length: 4200, variant })),
  ];
  for (const [index, { length, variant }] of trials.entries()) {
    const rounding = index % 4 === 1 ? 'nearest' : 'stochastic';
    const bits = cycle(linearWidths, index);
    yield* codecCases(length, bits, rounding, variant);
    for (const rule of ['sgd', 'adamw'] as const)
      yield stepCase({ op: 'lpmm-step', rule, length, bits, rounding }, variant);
  }
  for (const rule of ['sgd', 'adamw'] as const) {
    const spec = { op: 'lpmm-step', rule, length: 4200, bits: 12, rounding: 'stochastic' } as const;
    yield* gatedCases(stepCase(spec, random));
    if (rule === 'sgd') continue;
    yield* gatedCases(stepCase({ ...spec, length: 1301 }, random));
    const safeguarded = stepCase({ ...spec, safeguards: true }, idling);
    yield* [safeguarded, ...gatedCases(safeguarded)];
  }
}
