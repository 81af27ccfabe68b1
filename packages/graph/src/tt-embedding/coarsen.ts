// Merges pairs of nodes, so that a good cut of the smaller graph is a good cut of the larger.
import type { Graph } from '../graph.ts';

/** Undirected. A weight counts the nodes or edges that were merged. */
export interface WeightedGraph extends Graph {
  readonly nodeWeights: Int32Array;
  readonly edgeWeights: Int32Array;
}

/** Each node's partner, or itself. No pair weighs more than `limit`. */
function match(graph: WeightedGraph, limit: number): Int32Array {
  const { nodes, rowStarts, columns, nodeWeights, edgeWeights } = graph;
  const partners = new Int32Array(nodes).map((_, node) => node);
  const mayJoin = (a: number, b: number) =>
    a !== b && partners[a] === a && partners[b] === b && nodeWeights[a] + nodeWeights[b] <= limit;
  for (let node = 0; node < nodes; node++) {
    let [best, bestRating] = [-1, 0];
    for (let edge = rowStarts[node]; edge < rowStarts[node + 1]; edge++) {
      const rating = edgeWeights[edge] / nodeWeights[columns[edge]];
      if (rating > bestRating && mayJoin(node, columns[edge]))
        [best, bestRating] = [columns[edge], rating];
    }
    if (best >= 0) [partners[node], partners[best]] = [best, node];
  }
  // A hub's leaves and isolated nodes would never merge, so they pair with their own kind.
  const waiting = new Int32Array(nodes + 1).fill(-1);
  for (let node = 0; node < nodes; node++) {
    if (partners[node] !== node) continue;
    const hub = rowStarts[node] < rowStarts[node + 1] ? columns[rowStarts[node]] : nodes;
    const other = waiting[hub];
    if (other >= 0 && mayJoin(node, other)) [partners[node], partners[other]] = [other, node];
    else waiting[hub] = node;
  }
  return partners;
}

/** Heavy-edge matching. `parents` has each node's place in the result, whose rows are not sorted. */
export function coarsen(
  fine: WeightedGraph,
  limit: number,
): { graph: WeightedGraph; parents: Int32Array } {
  const partners = match(fine, limit);
  const parents = new Int32Array(fine.nodes);
  let nodes = 0;
  for (let node = 0; node < fine.nodes; node++) {
    const partner = partners[node];
    parents[node] = partner < node ? parents[partner] : nodes++;
  }
  const [rowStarts, nodeWeights] = [new Int32Array(nodes + 1), new Int32Array(nodes)];
  const [columns, edgeWeights] = [0, 1].map(() => new Int32Array(fine.columns.length));
  const places = new Int32Array(nodes).fill(-1);
  let edges = 0;
  function absorb(node: number): void {
    const parent = parents[node];
    nodeWeights[parent] += fine.nodeWeights[node];
    for (let edge = fine.rowStarts[node]; edge < fine.rowStarts[node + 1]; edge++) {
      const other = parents[fine.columns[edge]];
      if (other === parent) continue;
      if (places[other] < rowStarts[parent]) columns[(places[other] = edges++)] = other;
      edgeWeights[places[other]] += fine.edgeWeights[edge];
    }
    rowStarts[parent + 1] = edges;
  }
  for (let node = 0; node < fine.nodes; node++) {
    const partner = partners[node];
    if (partner >= node) absorb(node);
    if (partner > node) absorb(partner);
  }
  const kept = { columns: columns.slice(0, edges), edgeWeights: edgeWeights.slice(0, edges) };
  return { graph: { nodes, rowStarts, nodeWeights, ...kept }, parents };
}
