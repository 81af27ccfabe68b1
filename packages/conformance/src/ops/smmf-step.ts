import { operandsOf, type SmmfStepSpec } from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { smmfStep } from '@lowbit/reference/ops/smmf-step';
import { around, type Case } from '../case.ts';
import { expectClose, expectFewDifferences, expectVisible, ulps } from '../compare.ts';
import { gatedCases } from './optimizer-gate.ts';
import { idling, random, stepScalars, variants } from './optimizer-step.ts';

function smmfCase(
  rows: number,
  cols: number,
  firstMoment: boolean,
  variant = random,
  safeguards = variant === idling,
): Case {
  const spec: SmmfStepSpec = { op: 'smmf-step', rows, cols, firstMoment, safeguards };
  const scalars = {
    ...stepScalars,
    coupledDecay: variant === random ? stepScalars.coupledDecay : 0,
  };
  const factors = [...(firstMoment ? ['mRows', 'mCols'] : []), 'vRows', 'vCols'];
  return {
    name: `smmf-step ${rows}x${cols} firstMoment=${firstMoment}${safeguards ? ' safeguarded' : ''} ${variant.label}`,
    spec,
    scalars,
    nonFinite: variant.nonFinite,
    inputs(data) {
      const zeros = Object.entries(operandsOf(spec)).map(
        ([name, { length }]) => [name, new Float32Array(length)] as const,
      );
      let inputs: Arrays = { ...Object.fromEntries(zeros), param: data.normal(rows * cols, 0.1) };
      for (let step = 0; step < variant.earlierSteps; step++) {
        inputs = smmfStep(
          spec,
          { ...inputs, grad: variant.gradient(data, rows * cols, false) },
          scalars,
        );
      }
      return { ...inputs, grad: variant.gradient(data, rows * cols, true) };
    },
    check(outcome) {
      const before = outcome.inputs.param;
      expectClose(
        'param',
        outcome,
        (w, i) => ulps(3)(w) + 1e-4 * Math.abs(w - before[i]) + 1e-5 * scalars.stepSize,
      );
      if (variant.nonFinite) return expectVisible('vRows', outcome);
      for (const name of factors) {
        expectClose(
          name,
          outcome,
          (value, i) => 2e-5 * (value + outcome.inputs[name][i]) + 2 ** -126,
        );
      }
      if (firstMoment) expectFewDifferences('signs', outcome);
    },
  };
}

export function* smmfStepCases(): Iterable<Case> {
  for (const cols of [1, 2, 7, ...around(32, 256), 2100])
    yield smmfCase(cols > 100 ? 5 : 37, cols, true);
  yield* [
    smmfCase(1, 1, true),
    smmfCase(10_007, 1, true),
    smmfCase(517, 259, true),
    smmfCase(512, 256, true),
  ];
  yield* [smmfCase(37, 33, false), smmfCase(300, 260, false)];
  yield* [true, false].flatMap((firstMoment) => gatedCases(smmfCase(137, 300, firstMoment)));
  yield* [true, false].map((firstMoment) => smmfCase(13, 257, firstMoment, idling));
  for (const cols of [100, 101]) yield* gatedCases(smmfCase(13, cols, true, idling));
  yield* gatedCases(smmfCase(37, 33, true));
  for (const variant of variants.filter(({ nonFinite }) => nonFinite))
    yield smmfCase(13, 100, true, variant, true);
  for (const variant of variants) yield smmfCase(13, 100, true, variant);
}
