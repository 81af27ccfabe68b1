// The reference is too slow for a whole graph. But a node's output, and the gradient of its loss,
// follow from the nodes within two hops, so a few nodes are checked on that part alone.
import { type Graph, sampleNeighbours } from '@lowbit/graph';
import { degreeOf, neighboursOf } from '@lowbit/graph/graph';
import { evenlySpread } from '../../checks/picks.ts';

/** The reference can afford the whole of a graph of this size. */
export const smallGraphNodes = 2000;

/** All of a small graph. Else, of nodes spread over it, the six with the fewest two-hop paths. */
export function probesOf(graph: Graph): number[] {
  if (graph.nodes <= smallGraphNodes) return evenlySpread(graph.nodes, graph.nodes);
  const reach = (node: number) =>
    neighboursOf(graph, node).reduce((sum, from) => sum + degreeOf(graph, from), 0);
  return evenlySpread(graph.nodes, 48)
    .sort((a, b) => reach(a) - reach(b))
    .slice(0, 6);
}

/** Its first nodes are the probes. */
export function surroundingsOf(whole: Graph, probes: readonly number[]) {
  return sampleNeighbours(whole, probes, [Infinity, Infinity], { seed: 0 });
}

export function rowsAt(values: Float32Array, width: number, rows: ArrayLike<number>): Float32Array {
  return new Float32Array(rows.length * width).map(
    (_, i) => values[rows[Math.floor(i / width)] * width + (i % width)],
  );
}
