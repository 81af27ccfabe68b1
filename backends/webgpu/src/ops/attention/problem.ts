import type { AttentionSizes, AttentionSpec } from '@lowbit/core';
import type { Params } from '../../step.ts';
import type { Tuning } from '../../tuning.ts';
import blocks from '../../wgsl/blocks.wgsl?raw';
import halves from '../../wgsl/halves.wgsl?raw';
import { asWords, elementsPerWord } from '../pack.ts';
import source from './problem.wgsl?raw';

/** `attention`, with what `attention-forward` adds to it. */
export interface Problem extends Omit<AttentionSpec, 'op'> {
  readonly keyLengths?: boolean;
  readonly logSumExp?: boolean;
}

export const problemSources = [halves, blocks, source];

export const precisionNames = { f32: 'F32', 'i8-f16': 'I8_F16', i8: 'I8' } as const;

export function scoreKindOf({ precision }: Problem) {
  return precision === 'f32' ? 'FLOAT' : 'BYTE';
}

/** The storage variables of outputs.wgsl and of scales that a precision never reaches. */
export function absentFor({ precision }: Problem): string[] {
  return precision === 'f32' ? ['qScales', 'kScales', 'vScales'] : ['logSumExp'];
}

/** q and k as row-major words, and the params of problem.wgsl. */
export function scoreOperands(problem: Problem) {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, keyCapacity = keys } = problem;
  const kind = scoreKindOf(problem);
  const tokens = { dtype: kind === 'FLOAT' ? 'f32' : 'i8', k: dim, transposed: false } as const;
  const q = asWords('q', { ...tokens, batch: batch * heads, rows: queries }, kind);
  const k = asWords(
    'k',
    { ...tokens, batch: batch * kvHeads, rows: keys, matrixPitch: keyCapacity },
    kind,
  );
  const params: Params = {
    ...{ queries, keys, keyCapacity, valueDim, heads },
    // Packing leaves the spare room of a cache behind.
    keyPitch: k.binding === 'k' ? keyCapacity : keys,
    dimQuads: Math.ceil(dim / (4 * elementsPerWord[kind])),
    headsPerKv: heads / kvHeads,
    causal: problem.causal,
    padded: problem.keyLengths ?? false,
    queryGroup: problem.queryGroup,
    keyGroup: problem.keyGroup,
    scaledValues: problem.scaledValues ?? false,
    keepsLogSumExp: problem.logSumExp ?? false,
  };
  return { steps: [...q.steps, ...k.steps], bind: { q: q.binding, k: k.binding }, params };
}

export const tileLanes = 128;

/** The geometry of tiles.wgsl, for so many own rows in each head, and columns of output. */
export function tilesOf(
  { batch, heads }: AttentionSizes,
  rows: number,
  cols: number,
  blocks: number,
) {
  const panels = cols > 64 ? 2 : 1;
  const slices = Math.ceil(cols / (64 * panels));
  return {
    constants: { BLOCKS: blocks, PANELS: panels },
    slices,
    workgroups: batch * heads * slices * Math.ceil(rows / (32 * blocks)),
  };
}

/** Two blocks in a lane save a quarter of the loads from workgroup memory, but need 28 KiB of it. */
export function blocksFor({ largeBlocks, workgroupBytes }: Tuning): number {
  return largeBlocks && workgroupBytes >= 28 * 1024 ? 2 : 1;
}
