import {
  bitsOf,
  type EdgeSoftmaxSpec,
  type ScatterAddSpec,
  type SddmmSpec,
  type SpmmSpec,
} from '@lowbit/core';
import { Place, type Plan, teamOf } from '../plan.ts';
import { sortInto } from './sort.ts';

type Aggregation = Pick<
  SpmmSpec,
  'batch' | 'rows' | 'sources' | 'edges' | 'heads' | 'cols' | 'features' | 'weights'
>;

/** With one lane along the edges of a row, they are summed in their order. */
function aggregate(plan: Plan, spec: Aggregation, maxEdgeLanes: number, graph: object = {}): void {
  const { batch, rows, heads, cols, features, weights } = spec;
  const rowOctets = heads * Math.ceil(cols / 8);
  const colLanes = teamOf(rowOctets);
  const colTiles = Math.ceil(rowOctets / colLanes);
  const edgeLanes = Math.min(32 / colLanes, maxEdgeLanes);
  const threads = batch * rows * colTiles * edgeLanes * colLanes;
  plan.launch(
    features === 'f32' ? 'spmmF32' : 'spmmCodes',
    { threads },
    {
      ...spec,
      ...graph,
      ...{ colLanes, colTiles, edgeLanes },
      bits: bitsOf(features),
      weightBits: weights === 'none' ? 0 : bitsOf(weights),
      signedWeights: weights.startsWith('i'),
    },
  );
}

export function spmm(plan: Plan, spec: SpmmSpec): void {
  aggregate(plan, spec, teamOf(spec.edges / spec.rows / 2));
}

/** Sorted, the indices are a graph in which each row of `y` has an edge from each of its terms. */
export function scatterAdd(plan: Plan, { outer, rows, cols, count }: ScatterAddSpec): void {
  const [columns, rowStarts] = [plan.scratch(4 * count), plan.scratch(4 * (rows + 1))];
  const sorted = sortInto(plan, columns, new Place('indices'), count, false);
  plan.launch('findRows', { threads: rows + 1 }, { sorted, rowStarts, length: count, rows });
  const sizes = { batch: outer, rows, sources: count, edges: count, heads: 1, cols };
  aggregate(plan, { ...sizes, features: 'f32', weights: 'none' }, 1, { columns, rowStarts });
}

export function sddmm(plan: Plan, spec: SddmmSpec): void {
  const bits = bitsOf(spec.features);
  // Four words or more for each lane repay its search for the edge's row.
  const team = teamOf((spec.cols * bits) / 32 / 4);
  const args = { ...spec, bits, team, adds: spec.combine === 'add' };
  plan.launch('sddmm', { threads: spec.edges * spec.heads * team }, args);
}

export function edgeSoftmax(plan: Plan, spec: EdgeSoftmaxSpec): void {
  const team = teamOf(spec.edges / spec.rows);
  plan.launch('edgeSoftmax', { threads: spec.rows * spec.heads * team }, { ...spec, team });
}
