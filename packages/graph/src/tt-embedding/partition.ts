// Orders nodes so that neighbours share slices of the cores.
import {
  checkArguments,
  checkInteger,
  checkNumbers,
  checkOptions,
  elementCount,
  uniformValues,
} from '@lowbit/core';
import { checkGraph, type Graph } from '../graph.ts';
import { inducedSubgraph } from '../subgraphs.ts';

const smoothingSteps = 60;

export interface PartitionOptions {
  seed?: number;
  /** An ablation: shuffles the whole parts of the first or second level afterwards. */
  shuffleLevel?: 1 | 2;
}

/** The indices of `keys`, smallest key first. */
export function argsort(keys: ArrayLike<number>): Int32Array {
  return new Int32Array(keys.length).map((_, i) => i).sort((a, b) => keys[a] - keys[b] || a - b);
}

/** Each node's rank in a BFS of one component after another, each from a peripheral node. */
function bfsOrder({ nodes, rowStarts, columns }: Graph): Float64Array {
  const visits = new Uint8Array(nodes);
  const walk = (start: number, visit: number) => {
    const queue = [start];
    visits[start] = visit;
    for (const node of queue) {
      for (let edge = rowStarts[node]; edge < rowStarts[node + 1]; edge++) {
        if (visits[columns[edge]] !== visit - 1) continue;
        visits[columns[edge]] = visit;
        queue.push(columns[edge]);
      }
    }
    return queue;
  };
  const ranks = new Float64Array(nodes);
  for (let start = 0, rank = 0; start < nodes; start++) {
    if (visits[start] > 0) continue;
    const component = walk(start, 1);
    for (const from of [component[component.length - 1], start]) {
      if (visits[from] === 1) for (const node of walk(from, 2)) ranks[node] = rank++;
    }
  }
  return ranks;
}

/** Laplacian smoothing: averaging with neighbours tends to the spectral order, which cuts few edges. */
function spectralOrder(graph: Graph): Int32Array {
  const { nodes, rowStarts, columns } = graph;
  const places = bfsOrder(graph);
  for (let step = 0; step < smoothingSteps; step++) {
    for (let node = 0, edge = 0; node < nodes; node++) {
      let sum = 0;
      for (; edge < rowStarts[node + 1]; edge++) sum += places[columns[edge]];
      places[node] = sum / (edge - rowStarts[node]);
    }
  }
  return argsort(places);
}

/** The table row of each node, by recursive bisection at the borders between slices. */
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
  function bisect(nodes: Int32Array): void {
    const unit = partSizes.find((size) => size < nodes.length);
    if (unit === undefined) return;
    const { graph: part, ids } = inducedSubgraph(graph, nodes);
    nodes.set(spectralOrder(part).map((place) => ids[place]));
    const cut = unit * Math.floor(Math.ceil(nodes.length / unit) / 2);
    bisect(nodes.subarray(0, cut));
    bisect(nodes.subarray(cut));
  }
  const nodeOfRow = argsort(uniformValues(graph.nodes, { seed }));
  bisect(nodeOfRow);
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
