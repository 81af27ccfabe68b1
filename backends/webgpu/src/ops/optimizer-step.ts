import { bitsOf, elementCount, type OptimizerStepSpec, stateBlockSize } from '@lowbit/core';
import { codeTables, inQuads, type Planner, type Step, strips, workgroupsFor } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import stripsSource from '../wgsl/strips.wgsl?raw';
import tablesSource from '../wgsl/tables.wgsl?raw';
import adamw from './optimizer/adamw.wgsl?raw';
import blockMaxima from './optimizer/block-maxima.wgsl?raw';
import gradient from './optimizer/gradient.wgsl?raw';
import rank1Maxima from './optimizer/rank1-maxima.wgsl?raw';
import rank1 from './optimizer/rank1.wgsl?raw';
import compandedState from './optimizer/state-companded.wgsl?raw';
import f32State from './optimizer/state-f32.wgsl?raw';
import tableState from './optimizer/state-table.wgsl?raw';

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
function rank1Steps({ shape, grad }: OptimizerStepSpec, update: Step): Step[] {
  const layout = rank1Layout(shape);
  const { rowLength, slots } = layout;
  const { constants, params, workgroups } = strips(1, elementCount(shape) / rowLength, rowLength);
  const measure = {
    sources: [halves, stripsSource, gradient, rank1, rank1Maxima],
    constants: { ...constants, GRAD_BITS: bitsOf(grad) },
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

export const optimizerStep: Planner<'optimizer-step'> = (spec) => {
  const { shape, weights, grad, state } = spec;
  const length = elementCount(shape);
  const step = (sources: string[], perLane: number, constants?: Step['constants']): Step => ({
    sources: [halves, gradient, adamw, ...sources],
    constants: {
      ALIGNED: inQuads(length),
      GRAD_BITS: bitsOf(grad),
      PARAM_BITS: weights === 'split' ? 16 : 32,
      ...constants,
    },
    params: { length },
    workgroups: workgroupsFor(length, perLane),
  });
  if (state === 'f32') return [step([f32State], 4)];
  const BLOCK = stateBlockSize[state];
  if (state === 'companded') return [step([blockMaxima, compandedState], 8, { BLOCK })];
  const bits = state === 'block8' ? 8 : 4;
  const tables = codeTables(
    bits,
    'dynamic-signed',
    bits === 8 ? 'dynamic-unsigned' : 'linear-nonzero',
  );
  const constants = {
    BLOCK,
    CODE_BITS: bits,
    TABLE_WORDS: tables.length,
    RANK1: state === 'rank1',
  };
  const update = { ...step([tablesSource, blockMaxima, rank1, tableState], 8, constants), tables };
  return state === 'rank1' ? rank1Steps(spec, update) : [update];
};
