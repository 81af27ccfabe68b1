import { keyTile } from '@lowbit/core';
import { inQuads, loadWork, type Step, workgroupsFor } from '../../step.ts';
import source from './decode.wgsl?raw';
import mergeSource from './merge.wgsl?raw';
import outputs from './outputs.wgsl?raw';
import {
  absentFor,
  precisionNames,
  type Problem,
  problemSources,
  scoreOperands,
} from './problem.ts';
import splitsSource from './splits.wgsl?raw';

/** Up to this many queries, reading the keys and values is all the work. */
export const maxDecodeQueries = 4;

/** Enough to fill a large GPU. */
const wantedWorkgroups = 512;
/** The shader has a lane for each earlier split of a row. */
const maxSplits = 64;

const valueBits = { f32: 32, 'i8-f16': 16, i8: 8 } as const;

/** The keys are split among workgroups, and a last step merges their sums. */
export function decodeSteps(problem: Problem): Step[] {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, precision } = problem;
  const { steps, bind, params } = scoreOperands(problem);
  const units = batch * kvHeads * Math.ceil(((heads / kvHeads) * queries) / 4);
  const [slices, valueQuads] = [Math.ceil(valueDim / 128), Math.ceil(valueDim / 4)];
  const tiles = Math.ceil(keys / keyTile);
  // This grows with the keys, as the scratch must. The number of splits itself does not.
  const mostSplits = Math.min(tiles, maxSplits, Math.ceil(wantedWorkgroups / (units * slices)));
  const splitTiles = Math.ceil(tiles / mostSplits);
  const splits = Math.ceil(tiles / splitTiles);
  const rows = batch * heads * queries;
  const shared = {
    constants: { PRECISION: precisionNames[precision] },
    absent: absentFor(problem),
    params: { ...params, slices, splits, rows, splitKeys: splitTiles * keyTile },
  };
  const summing: Step = {
    ...shared,
    sources: [...problemSources, splitsSource, source],
    constants: {
      ...shared.constants,
      VALUE_BITS: valueBits[precision],
      ALIGNED: inQuads(valueDim),
    },
    bind,
    workgroups: units * slices * splits,
    laneWork: splitTiles * (8 + dim / 16) * loadWork,
  };
  const needsPeaks = precision === 'i8' && (problem.keyCapacity ?? keys) > keyTile;
  const [first, ...rest]: Step[] = [
    ...(needsPeaks
      ? [{ ...summing, entry: 'findPeaks', constants: { ...summing.constants, ALIGNED: true } }]
      : []),
    summing,
    {
      ...shared,
      sources: [...problemSources, splitsSource, outputs, mergeSource],
      workgroups: workgroupsFor(rows * valueQuads),
      laneWork: splits * loadWork,
    },
  ];
  const scratch = { partials: 64 * units * mostSplits * (1 + valueQuads) };
  return [...steps, { ...first, scratch }, ...rest];
}
