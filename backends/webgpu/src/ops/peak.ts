import { type Planner, workgroupsFor } from '../step.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import source from './peak.wgsl?raw';
import { elementsPerWord, wordWork } from './pack.ts';

/** Multiply-adds in one round of the shader's loop. */
const wordsPerRound = 64;

export const peak: Planner<'peak'> = ({ arithmetic, lanes, depth }) => {
  const kind = arithmetic === 'f32' ? 'FLOAT' : 'BYTE';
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
