import {
  gateLength,
  linearGroupSize,
  type LinearEncodeSpec,
  type LpmmStepSpec,
} from '@lowbit/core';
import { codeTables, elementwise, inQuads, type Planner, workgroupsFor } from '../step.ts';
import random from '../wgsl/random.wgsl?raw';
import tablesSource from '../wgsl/tables.wgsl?raw';
import decodeSource from './lpmm/decode.wgsl?raw';
import encodeSource from './lpmm/encode.wgsl?raw';
import linear from './lpmm/linear.wgsl?raw';
import stepSource from './lpmm/step.wgsl?raw';
import takeGradient from './lpmm/take-gradient.wgsl?raw';
import { gateSources, withGate } from './optimizer-gate.ts';
import bounded from './optimizer/bounded.wgsl?raw';

/** The geometry of linear.wgsl. */
function byGroups({ length, bits, rounding }: LinearEncodeSpec | LpmmStepSpec) {
  return {
    lanes: linearGroupSize / 16,
    constants: { ALIGNED: inQuads(length), CODE_BITS: bits },
    params: { length, stochastic: rounding === 'stochastic' },
    workgroups: Math.ceil(length / linearGroupSize),
  };
}

export const linearEncode: Planner<'linear-encode'> = (spec) => {
  const step = byGroups(spec);
  const params = { ...step.params, accumulate: spec.accumulate };
  return [{ ...step, sources: [random, linear, encodeSource], params }];
};

export const linearDecode: Planner<'linear-decode'> = ({ length, bits }) => [
  elementwise(length, {
    sources: [random, linear, decodeSource],
    constants: { CODE_BITS: bits, GROUP: linearGroupSize },
  }),
];

export const lpmmStep: Planner<'lpmm-step'> = (spec) => {
  const step = byGroups(spec);
  const groups = step.workgroups;
  const tables = codeTables(8, 'dynamic-signed', 'dynamic-unsigned');
  const TABLE_WORDS = tables.length;
  const ADAMW = spec.rule === 'adamw';
  const SCALES_AT = TABLE_WORDS + (spec.gated ? gateLength : 0);
  return [
    ...withGate(spec, {
      sources: [takeGradient],
      constants: { SCALES_AT },
      params: { groups },
      tables,
      scratch: { taken: 4 * (SCALES_AT + groups) },
      workgroups: workgroupsFor(Math.max(SCALES_AT, groups)),
    }),
    {
      ...step,
      sources: [random, tablesSource, ...gateSources(spec), bounded, linear, stepSource],
      constants: {
        ...step.constants,
        TABLE_WORDS,
        ADAMW,
        SAFEGUARDS: spec.safeguards ?? false,
        GATE_AT: TABLE_WORDS,
        SCALES_AT,
      },
      absent: ADAMW ? [] : ['v', 'vScales'],
      bind: { tables: 'taken' },
    },
  ];
};
