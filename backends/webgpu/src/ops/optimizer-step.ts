import {
  bitsOf,
  elementCount,
  momentsOf,
  type OptimizerStepSpec,
  polarBlocksPerMaximum,
  polarCodebook,
  polarPairBits,
  polarTieMargin,
  stateBlockSize,
} from '@lowbit/core';
import { codeTables, inQuads, type Planner, type Step, strips, workgroupsFor } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import stripsSource from '../wgsl/strips.wgsl?raw';
import tablesSource from '../wgsl/tables.wgsl?raw';
import { withGate } from './optimizer-gate.ts';
import blockMaxima from './optimizer/block-maxima.wgsl?raw';
import bounded from './optimizer/bounded.wgsl?raw';
import gradient from './optimizer/gradient.wgsl?raw';
import polarScales from './optimizer/polar-scales.wgsl?raw';
import rank1Maxima from './optimizer/rank1-maxima.wgsl?raw';
import rank1 from './optimizer/rank1.wgsl?raw';
import rules from './optimizer/rules.wgsl?raw';
import compandedState from './optimizer/state-companded.wgsl?raw';
import f32State from './optimizer/state-f32.wgsl?raw';
import polarState from './optimizer/state-polar.wgsl?raw';
import tableState from './optimizer/state-table.wgsl?raw';
import { splitConstants, splitSources } from './split.ts';

const gradientConstants = ({ grad }: OptimizerStepSpec) => ({
  GRAD_BITS: bitsOf(grad),
  GRAD_F16: grad === 'f16',
});

/** The params of rank1.wgsl. It has room for four leading axes; spare ones repeat the first. */
function rank1Layout(shape: readonly number[]) {
  const leading = shape.slice(0, -1);
  const total = (sizes: readonly number[]) => sizes.reduce((sum, size) => sum + size, 0);
  const axes = [0, 1, 2, 3].map((axis) => (axis < leading.length ? axis : 0));
  return {
    axisSizes: axes.map((axis) => leading[axis]),
    axisStrides: axes.map((axis) => elementCount(leading.slice(axis + 1))),
    axisSlots: axes.map((axis) => total(leading.slice(0, axis))),
    leadingAxes: leading.length,
    rowLength: shape[leading.length],
    columnSlot: total(leading),
    slots: total(shape),
  };
}

/** The new maxima of v must be known before any element is encoded, so they take a pass first. */
function rank1Steps(spec: OptimizerStepSpec, update: Step): Step[] {
  const { shape } = spec;
  const layout = rank1Layout(shape);
  const { rowLength, slots } = layout;
  const { constants, params, workgroups } = strips(1, elementCount(shape) / rowLength, rowLength);
  const measure = {
    sources: [halves, stripsSource, gradient, rank1, rank1Maxima],
    constants: { ...constants, ...gradientConstants(spec) },
    params: { ...params, ...layout },
  };
  return [
    { ...measure, entry: 'measure', workgroups, scratch: { maxima: 8 * slots }, zeroed: true },
    { ...measure, entry: 'publish', workgroups: workgroupsFor(slots) },
    {
      ...update,
      constants: { ...update.constants, ALIGNED: constants.ALIGNED },
      params: { ...update.params, ...layout },
      bind: { vScales: 'maxima' },
    },
  ];
}

const codebooksOf = (bits: 3 | 4) =>
  Float32Array.of(...polarCodebook('signed', bits), ...polarCodebook('unsigned', bits));
const polarTables: Partial<Record<3 | 4, Float32Array>> = {};

/** The update sees plain f32 block scales. Small steps before and after it decode and encode them. */
function polarSteps({ rule, shape }: OptimizerStepSpec, update: Step): Step[] {
  const blocks = Math.ceil(elementCount(shape) / stateBlockSize.polar4);
  const tables = codeTables(8, 'dynamic-unsigned');
  const forScales = (entry: 'decode' | 'encode') =>
    momentsOf(rule).map((moment): Step => ({
      sources: [tablesSource, polarScales],
      entry,
      lanes: polarBlocksPerMaximum / 4,
      constants: { TABLE_WORDS: tables.length },
      tables,
      params: { blocks },
      workgroups: Math.ceil(blocks / polarBlocksPerMaximum),
      bind: { codes: `${moment}Scales`, maxima: `${moment}Maxima`, plain: `${moment}Plain` },
      scratch: entry === 'decode' ? { [`${moment}Plain`]: 4 * blocks } : {},
    }));
  return [
    ...forScales('decode'),
    { ...update, bind: { mScales: 'mPlain', vScales: 'vPlain' } },
    ...forScales('encode'),
  ];
}

function stepsOf(spec: OptimizerStepSpec): Step[] {
  const { rule, shape, weights, state, varianceFloor = false } = spec;
  const length = elementCount(shape);
  const hasV = momentsOf(rule).includes('v');
  const hasFactors = rule === 'factored' || rule === 'adafactor';
  const [rows, cols] = shape.slice(-2);
  const step = (sources: string[], perLane: number, constants?: Step['constants']): Step => ({
    sources: [...splitSources, gradient, bounded, rules, ...sources],
    constants: {
      ALIGNED: inQuads(hasFactors ? cols : length),
      RULE: rule.toUpperCase(),
      HAS_V: hasV,
      SAFEGUARDS: spec.safeguards ?? false,
      POLAR: state === 'polar4' || state === 'polar3',
      PARAM_BITS: weights === 'split' ? 16 : 32,
      ...gradientConstants(spec),
      ...splitConstants(spec),
      ...constants,
    },
    absent: [
      ...(hasV ? [] : ['v', 'vScales']),
      ...(hasFactors ? [] : ['rowFactors', 'colFactors']),
    ],
    params: { length, varianceFloor, tieMargin: polarTieMargin, ...(hasFactors && { rows, cols }) },
    workgroups: workgroupsFor(length, perLane),
  });
  if (state === 'f32') return [step([f32State], 4)];
  const BLOCK = stateBlockSize[state];
  if (state === 'companded' || state === 'companded-f32') {
    return [step([blockMaxima, compandedState], 8, { BLOCK, HALF_SCALES: state === 'companded' })];
  }
  const coded = (sources: string[], CODE_BITS: number, tables: Float32Array): Step => {
    const constants = { BLOCK, CODE_BITS, TABLE_WORDS: tables.length, RANK1: state === 'rank1' };
    return { ...step([tablesSource, blockMaxima, ...sources], 8, constants), tables };
  };
  if (state === 'polar4' || state === 'polar3') {
    const bits = polarPairBits[state];
    return polarSteps(spec, coded([polarState], bits, (polarTables[bits] ??= codebooksOf(bits))));
  }
  const bits = state === 'block8' ? 8 : 4;
  const tables =
    bits === 8
      ? codeTables(8, 'dynamic-signed', 'dynamic-unsigned')
      : codeTables(4, 'dynamic-signed');
  const update = coded([rank1, tableState], bits, tables);
  return state === 'rank1' ? rank1Steps(spec, update) : [update];
}

export const optimizerStep: Planner<'optimizer-step'> = (spec) =>
  stepsOf(spec).flatMap((step) => withGate(spec, step));
