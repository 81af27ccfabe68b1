import {
  elementCount,
  momentsOf,
  type OptimizerStepSpec,
  polarCodebook,
  polarPairBits,
  ruleScalarNames,
  safeguardScalarNames,
  stateBlockSize,
  type UpdateRule,
} from '@lowbit/core';
import { octets, Place, type Plan } from '../plan.ts';
import { splitArguments } from './convert.ts';
import { tableConstant } from './quantize.ts';

/** In the order of the kernels' `Rule`. */
const rules: UpdateRule[] = ['adamw', 'sgd', 'lion', 'factored', 'adafactor'];

function tablesOf(plan: Plan, bits: 4 | 8) {
  return {
    mTable: tableConstant(plan, 'dynamic-signed', bits),
    vTable: tableConstant(plan, bits === 8 ? 'dynamic-unsigned' : 'linear-nonzero', bits),
  };
}

function argumentsOf(plan: Plan, spec: OptimizerStepSpec) {
  const { rule, shape, grad, state } = spec;
  return {
    ...plan.unusedScalars([...Object.values(ruleScalarNames).flat(), ...safeguardScalarNames]),
    ...splitArguments(spec),
    length: elementCount(shape),
    rule: rules.indexOf(rule),
    gradIs16Bit: grad !== 'f32',
    gradIsBf16: grad === 'bf16',
    rows: shape.at(-2) ?? 1,
    cols: shape.at(-1) ?? 1,
    halfScales: state === 'companded',
    varianceFloor: spec.varianceFloor ?? false,
    safeguards: spec.safeguards ?? false,
    ...{ axes: 0, firstColSlot: 0, pairBits: 0 },
  };
}

type Arguments = ReturnType<typeof argumentsOf>;

function stepPolar(plan: Plan, { rule }: OptimizerStepSpec, args: Arguments, pairBits: 3 | 4) {
  const blocks = Math.ceil(args.length / stateBlockSize.polar4);
  const fresh = { m: plan.scratch(4 * blocks), v: plan.scratch(4 * blocks) };
  const scaleTable = tableConstant(plan, 'dynamic-unsigned', 8);
  plan.launch('stepPolar', octets(args.length), {
    ...args,
    pairBits,
    scaleTable,
    mTable: plan.constant(polarCodebook('signed', pairBits)),
    vTable: plan.constant(polarCodebook('unsigned', pairBits)),
    mFreshScales: fresh.m,
    vFreshScales: fresh.v,
  });
  for (const moment of momentsOf(rule)) {
    const [scales, maxima] = [new Place(`${moment}Scales`), new Place(`${moment}Maxima`)];
    const encoding = { fresh: fresh[moment], scaleTable, scales, maxima, blocks };
    plan.launch('encodePolarScales', { threads: blocks }, encoding);
  }
}

function stepRank1(plan: Plan, { shape }: OptimizerStepSpec, args: Arguments): void {
  const { length, cols } = args;
  const slots = shape.reduce((sum, size) => sum + size, 0);
  // Both passes decode with the old maxima, so the new ones are kept apart until the end.
  const newMaxima = plan.clear(plan.scratch(4 * slots), 4 * slots);
  const rank1 = {
    ...args,
    ...tablesOf(plan, 4),
    newMaxima,
    shape,
    axes: shape.length,
    firstColSlot: slots - cols,
  };
  const warps = Math.ceil(length / cols / 32) * Math.ceil(cols / 128);
  plan.launch('measureRank1', { threads: 32 * warps }, rank1);
  plan.launch('stepRank1', octets(length), rank1);
  plan.copy(new Place('vScales'), newMaxima, 4 * slots);
}

export function optimizerStep(plan: Plan, spec: OptimizerStepSpec): void {
  const args = argumentsOf(plan, spec);
  const grid = octets(args.length);
  switch (spec.state) {
    case 'f32':
      return plan.launch('stepF32', grid, args);
    case 'block8':
      return plan.launch('stepBlock8', grid, { ...args, ...tablesOf(plan, 8) });
    case 'block4':
      return plan.launch('stepBlock4', grid, { ...args, ...tablesOf(plan, 4) });
    case 'rank1':
      return stepRank1(plan, spec, args);
    case 'companded':
    case 'companded-f32':
      return plan.launch('stepCompanded', grid, args);
    case 'polar4':
    case 'polar3':
      return stepPolar(plan, spec, args, polarPairBits[spec.state]);
  }
}
