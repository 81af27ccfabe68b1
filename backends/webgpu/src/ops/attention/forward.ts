import { type DType, keyTile } from '@lowbit/core';
import { withMatrices } from '../../matrices.ts';
import { defaultLanes, type Step } from '../../step.ts';
import type { Tuning } from '../../tuning.ts';
import { asWords, elementsPerWord, wordWork } from '../pack.ts';
import source from './forward.wgsl?raw';
import matrixSource from './matrices.wgsl?raw';
import outputs from './outputs.wgsl?raw';
import {
  absentFor,
  blocksFor,
  precisionNames,
  type Problem,
  problemSources,
  scoreKindOf,
  scoreOperands,
  tileLanes,
  tilesOf,
} from './problem.ts';
import tiles from './tiles.wgsl?raw';

/** So many products of codes add up to less than 2^24, which f32 holds exactly. */
const maxFloatDim = 1024;

/** The `laneWork` of a softmax, for one score. */
const softmaxWork = 32;

function byTiles(problem: Problem, halfValues: boolean, tuning: Tuning): Step {
  const { queries, keys, dim, valueDim, precision } = problem;
  const asFloats = tuning.codesAsFloats && dim <= maxFloatDim;
  const scoreKind = asFloats ? 'FLOAT' : scoreKindOf(problem);
  const valueKind = precision === 'i8' ? scoreKind : 'FLOAT';
  const { constants, slices, workgroups } = tilesOf(problem, queries, valueDim, blocksFor(tuning));
  const pairWork =
    Math.max(dim / elementsPerWord[scoreKind], 16) * wordWork[scoreKind] +
    softmaxWork +
    ((64 * constants.PANELS) / elementsPerWord[valueKind]) * wordWork[valueKind];
  return {
    sources: [tiles, source],
    lanes: tileLanes,
    constants: {
      ...constants,
      SCORE_KIND: scoreKind,
      VALUE_KIND: valueKind,
      HALF_VALUES: halfValues,
    },
    params: { slices },
    workgroups,
    laneWork: (32 * constants.BLOCKS * keys * pairWork) / tileLanes,
  };
}

function byMatrices(problem: Problem, { matrices, workgroupBytes }: Tuning): Step | undefined {
  const { batch, heads, queries, keys, dim, valueDim, precision } = problem;
  if (!matrices || precision !== 'i8' || Math.max(dim, valueDim) > 128) return;
  const { fragment } = matrices;
  const head = Math.max(dim, valueDim) > 64 ? 128 : 64;
  const rowPitch = Math.max(head / 4, 20) + 2;
  const quadsFor = (subgroups: number) => subgroups * fragment.rows * rowPitch + 5 * head + 16;
  const subgroups = [4, 2].find(
    (count) => 16 * quadsFor(count) <= workgroupBytes && count * fragment.lanes <= defaultLanes,
  );
  if (!subgroups) return;
  const [lanes, team] = [subgroups * fragment.lanes, fragment.lanes / fragment.rows];
  const constants = {
    HEAD: head,
    TEAM: team,
    ROW_PITCH: rowPitch,
    PANELS: head / 64,
    ACROSS: 64 / fragment.cols,
    HEAD_PARTS: head / fragment.depth,
    KEY_PARTS: keyTile / fragment.depth,
    KEY_LOADS: (keyTile * head) / 16 / lanes,
    VALUE_LOADS: Math.ceil(head / lanes),
    SCORE_QUADS: keyTile / 4 / team,
    WEIGHT_QUADS: keyTile / 16 / team,
    OUTPUT_QUADS: head / 4 / team,
  };
  const room = { subgroups, quads: quadsFor(subgroups) };
  return {
    ...withMatrices({ sources: [matrixSource], constants }, fragment, room),
    workgroups: batch * heads * Math.ceil(queries / (lanes / team)),
    laneWork: (keys * (softmaxWork + (head / 2) * wordWork.BYTE)) / team,
  };
}

/** A workgroup takes its queries through all the keys. */
export function forwardSteps(problem: Problem, tuning: Tuning): Step[] {
  const { batch, kvHeads, keys, valueDim, precision, keyCapacity = keys } = problem;
  const { steps, bind, params } = scoreOperands(problem);
  const kind = precision === 'i8' ? 'BYTE' : 'FLOAT';
  const dtype: DType = precision === 'i8-f16' ? 'f16' : precision;
  // Rows of whole 16-byte loads stay f16 until they reach workgroup memory.
  const halfValues = dtype === 'f16' && valueDim % 8 === 0;
  const values = { dtype, batch: batch * kvHeads, rows: valueDim, k: keys };
  const v = halfValues
    ? { binding: 'v', steps: [] }
    : asWords('v', { ...values, transposed: true, matrixPitch: keyCapacity }, kind);
  const valuePitch = v.binding === 'v' ? keyCapacity : Math.ceil(keys / elementsPerWord[kind]);
  const step = byMatrices(problem, tuning) ?? byTiles(problem, halfValues, tuning);
  return [
    ...steps,
    ...v.steps,
    {
      ...step,
      sources: [...problemSources, outputs, ...step.sources],
      constants: { ...step.constants, PRECISION: precisionNames[precision] },
      absent: absentFor(problem),
      bind: { ...bind, v: v.binding },
      params: { ...params, ...step.params, valuePitch },
    },
  ];
}
