import { linearGroupSize, type LinearEncodeSpec, type LpmmStepSpec } from '@lowbit/core';
import { codeTables, elementwise, inQuads, type Planner, workgroupsFor } from '../step.ts';
import random from '../wgsl/random.wgsl?raw';
import tablesSource from '../wgsl/tables.wgsl?raw';
import decodeSource from './lpmm/decode.wgsl?raw';
import encodeSource from './lpmm/encode.wgsl?raw';
import linear from './lpmm/linear.wgsl?raw';
import stepSource from './lpmm/step.wgsl?raw';
import takeGradient from './lpmm/take-gradient.wgsl?raw';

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
  return [
    {
      sources: [takeGradient],
      constants: { TABLE_WORDS },
      params: { groups },
      tables,
      scratch: { joined: 4 * (TABLE_WORDS + groups) },
      workgroups: workgroupsFor(Math.max(TABLE_WORDS, groups)),
    },
    {
      ...step,
      sources: [random, tablesSource, linear, stepSource],
      constants: { ...step.constants, TABLE_WORDS, ADAMW },
      absent: ADAMW ? [] : ['v', 'vScales'],
      bind: { tables: 'joined' },
    },
  ];
};
