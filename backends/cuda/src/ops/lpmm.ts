import {
  type LinearDecodeSpec,
  type LinearEncodeSpec,
  type LpmmStepSpec,
  ruleScalarNames,
} from '@lowbit/core';
import { octets, type Plan } from '../plan.ts';
import { tableConstant } from './quantize.ts';

export function linearEncode(plan: Plan, spec: LinearEncodeSpec): void {
  const stochastic = spec.rounding === 'stochastic';
  plan.launch('linearEncode', octets(spec.length), { ...spec, stochastic });
}

export function linearDecode(plan: Plan, spec: LinearDecodeSpec): void {
  const args = { ...spec, accumulate: false, stochastic: false };
  plan.launch('linearDecode', octets(spec.length), args);
}

export function lpmmStep(plan: Plan, spec: LpmmStepSpec): void {
  plan.launch('lpmmStep', octets(spec.length), {
    ...spec,
    ...plan.unusedScalars([...ruleScalarNames.adamw, 'coupledDecay', 'slope']),
    safeguards: spec.safeguards ?? false,
    stochastic: spec.rounding === 'stochastic',
    mTable: tableConstant(plan, 'dynamic-signed', 8),
    vTable: tableConstant(plan, 'dynamic-unsigned', 8),
  });
}
