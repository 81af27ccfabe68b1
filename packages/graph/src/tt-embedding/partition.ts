// Orders nodes so that neighbours share slices of the cores.
import {
  checkArguments,
  checkInteger,
  checkNumbers,
  checkOptions,
  elementCount,
  uniformValues,
} from '@lowbit/core';
import { buildGraph, checkGraph, type Graph } from '../graph.ts';
import { inducedSubgraph } from '../subgraphs.ts';
import { bisect } from './bisect.ts';

/** Options of `partitionOrder`. */
export interface PartitionOptions {
  seed?: number;
  /** An ablation: shuffles the whole parts of the first or second level afterwards. */
  shuffleLevel?: 1 | 2;
}

/** The indices of `keys`, smallest key first. */
export function argsort(keys: ArrayLike<number>): Int32Array {
  return new Int32Array(keys.length).map((_, i) => i).sort((a, b) => keys[a] - keys[b] || a - b);
}

function undirected({ nodes, rowStarts, columns }: Graph): Graph {
  const targets = new Int32Array(columns.length);
  for (let node = 0; node < nodes; node++) targets.fill(node, rowStarts[node], rowStarts[node + 1]);
  return buildGraph({ nodes, sources: columns, targets });
}

/** The table row of each node, by recursive multilevel bisection at the borders between slices. It is not METIS. */
export function partitionOrder(
  graph: Graph,
  rowFactors: readonly number[],
  options: PartitionOptions = {},
): Int32Array {
  checkArguments('partitionOrder(graph, rowFactors, options)', arguments, 3);
  checkGraph(graph);
  checkNumbers('rowFactors', rowFactors);
  checkOptions('partitionOrder', options, ['seed', 'shuffleLevel']);
  const { seed = 0, shuffleLevel } = options;
  for (const factor of rowFactors) checkInteger('a factor', factor, 1, 2 ** 24);
  const partSizes = rowFactors
    .slice(1)
    .map((_, level) => elementCount(rowFactors.slice(level + 1)));
  const whole = undirected(graph);
  function arrange(nodes: Int32Array): void {
    const unit = partSizes.find((size) => size < nodes.length);
    if (unit === undefined) return;
    const { graph: part, ids } = inducedSubgraph(whole, nodes);
    const cut = unit * Math.floor(Math.ceil(nodes.length / unit) / 2);
    const next = [0, cut];
    bisect(part, cut).forEach((side, place) => (nodes[next[side]++] = ids[place]));
    arrange(nodes.subarray(0, cut));
    arrange(nodes.subarray(cut));
  }
  const nodeOfRow = argsort(uniformValues(graph.nodes, { seed }));
  arrange(nodeOfRow);
  if (shuffleLevel !== undefined) {
    checkInteger('shuffleLevel', shuffleLevel, 1, partSizes.length);
    const [size, before] = [partSizes[shuffleLevel - 1], nodeOfRow.slice()];
    argsort(uniformValues(Math.floor(graph.nodes / size), { seed, stream: 1 })).forEach(
      (part, place) => nodeOfRow.set(before.subarray(part * size, (part + 1) * size), place * size),
    );
  }
  const order = new Int32Array(graph.nodes);
  nodeOfRow.forEach((node, row) => (order[node] = row));
  return order;
}
