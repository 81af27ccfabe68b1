// Subgroup matrices are an experimental feature of Dawn.
import type { Program } from './step.ts';
import type { Fragment } from './tuning.ts';
import source from './wgsl/matrices.wgsl?raw';
import pairSlots from './wgsl/slots-pairs.wgsl?raw';
import quadSlots from './wgsl/slots-quads.wgsl?raw';

export const matrixFeatures = [
  'subgroups',
  'chromium-experimental-subgroup-matrix',
] as GPUFeatureName[];

interface MatrixConfig {
  componentType: string;
  resultComponentType: string;
  M: number;
  N: number;
  K: number;
}

/** The largest i8 matrices that the shaders can use. They need subgroups of one known size. */
export function fragmentOf({ features, info }: GPUAdapter): Fragment | undefined {
  const { subgroupMinSize, subgroupMaxSize: lanes = 0 } = info;
  const { subgroupMatrixConfigs = [] } = info as { subgroupMatrixConfigs?: Iterable<MatrixConfig> };
  if (subgroupMinSize !== lanes || !matrixFeatures.every((name) => features.has(name))) return;
  return [...subgroupMatrixConfigs]
    .filter((each) => each.componentType === 'i8' && each.resultComponentType === 'i32')
    .filter(({ M, N, K }) => [M, N].every((size) => size === 8 || size === 16) && K >= 8)
    .filter(({ M, K }) => 64 % K === 0 && [1, 2, 4].includes(lanes / M))
    .sort((a, b) => b.M * b.N * b.K - a.M * a.N * a.K)
    .map(({ M, N, K }) => ({ rows: M, cols: N, depth: K, lanes }))
    .at(0);
}

/** `program` with matrices.wgsl, for so many subgroups and quads of workgroup memory. */
export function withMatrices(
  program: Program,
  fragment: Fragment,
  { subgroups, quads }: { subgroups: number; quads: number },
): Program {
  return {
    ...program,
    sources: [source, fragment.depth < 16 ? pairSlots : quadSlots, ...program.sources],
    lanes: subgroups * fragment.lanes,
    constants: {
      ...program.constants,
      FRAGMENT_ROWS: fragment.rows,
      FRAGMENT_COLS: fragment.cols,
      FRAGMENT_DEPTH: fragment.depth,
      SUBGROUP_LANES: fragment.lanes,
      WORKGROUP_QUADS: quads,
    },
  };
}
