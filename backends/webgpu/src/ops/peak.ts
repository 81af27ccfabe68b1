import { peakLaneMultiple, type SpecOf } from '@lowbit/core';
import { withMatrices } from '../matrices.ts';
import { type Planner, type Step, workgroupsFor } from '../step.ts';
import type { Fragment } from '../tuning.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import { elementsPerWord, wordWork } from './pack.ts';
import matrixSource from './peak-matrices.wgsl?raw';
import source from './peak.wgsl?raw';

/** Multiply-adds in one round of the shader's loop. */
const wordsPerRound = 64;

function byMatrices({ lanes, depth }: SpecOf<'peak'>, fragment: Fragment): Step {
  const [subgroups, chains] = [4, 3];
  const outputs = peakLaneMultiple / subgroups;
  const program = {
    sources: [blocks, matrixSource],
    constants: { CHAINS: chains, OUTPUTS: outputs },
  };
  return {
    ...withMatrices(program, fragment, { subgroups, quads: 64 * (1 + subgroups * chains) }),
    params: {
      rounds: (outputs * depth) / (chains * fragment.rows * fragment.cols * fragment.depth),
    },
    laneWork: (outputs * depth) / fragment.lanes,
    workgroups: lanes / peakLaneMultiple,
  };
}

export const peak: Planner<'peak'> = (spec, { matrices, codesAsFloats }) => {
  const { arithmetic, lanes, depth } = spec;
  if (arithmetic === 'i8' && matrices) return [byMatrices(spec, matrices.fragment)];
  const kind = arithmetic === 'f32' || codesAsFloats ? 'FLOAT' : 'BYTE';
  return [
    {
      sources: [blocks, source],
      constants: { KIND: kind },
      params: { rounds: depth / (wordsPerRound * elementsPerWord[kind]) },
      laneWork: (depth / elementsPerWord[kind]) * wordWork[kind],
      workgroups: workgroupsFor(lanes),
    },
  ];
};
