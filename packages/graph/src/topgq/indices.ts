// What nodes are grouped by. A key packs a whole number and a fraction into one exact f64.
import { degreeOf, type Graph, neighboursOf } from '../graph.ts';

const resolution = 2 ** 20;
/** Keys with one whole number lie within this. */
export const perDegree = 2 * resolution;

export const keyOf = (whole: number, fraction: number) =>
  perDegree * whole + Math.max(1, Math.round(resolution * fraction));

export function entriesOf(key: number): [whole: number, fraction: number] {
  return [Math.floor(key / perDegree), (key % perDegree) / resolution];
}

/** A node's degree and the mean reciprocal degree of its neighbours, itself among them. */
function topPin(graph: Graph): Float64Array {
  const { nodes, rowStarts, columns } = graph;
  const lacksLoop = new Uint8Array(nodes).map((_, node) =>
    Number(!neighboursOf(graph, node).includes(node)),
  );
  const degrees = new Int32Array(nodes).map((_, node) => degreeOf(graph, node) + lacksLoop[node]);
  return new Float64Array(nodes).map((_, node) => {
    let sum = lacksLoop[node] / degrees[node];
    for (let edge = rowStarts[node]; edge < rowStarts[node + 1]; edge++)
      sum += 1 / degrees[columns[edge]];
    return keyOf(degrees[node], sum / degrees[node]);
  });
}

/** The nodes that `start` reaches, nearest first, with their distances and numbers of shortest paths. */
function bfs(graph: Graph, start: number) {
  const distances = new Int32Array(graph.nodes).fill(-1);
  const paths = new Float64Array(graph.nodes);
  [distances[start], paths[start]] = [0, 1];
  const order = [start];
  for (const node of order) {
    for (let edge = graph.rowStarts[node]; edge < graph.rowStarts[node + 1]; edge++) {
      const next = graph.columns[edge];
      if (distances[next] < 0) {
        distances[next] = distances[node] + 1;
        order.push(next);
      }
      if (distances[next] === distances[node] + 1) paths[next] += paths[node];
    }
  }
  return { order, distances, paths };
}

/** Scaled by the share of the graph that a node reaches. */
function closeness(graph: Graph): Float64Array {
  return new Float64Array(graph.nodes).map((_, start) => {
    const { order, distances } = bfs(graph, start);
    const total = order.reduce((sum, node) => sum + distances[node], 0);
    return total && (order.length - 1) ** 2 / (total * (graph.nodes - 1));
  });
}

/** By Brandes' accumulation, as a share of all pairs. */
function betweenness(graph: Graph): Float64Array {
  const totals = new Float64Array(graph.nodes);
  for (let start = 0; start < graph.nodes; start++) {
    const { order, distances, paths } = bfs(graph, start);
    const beyond = new Float64Array(graph.nodes);
    for (const node of order.slice(1).reverse()) {
      for (let edge = graph.rowStarts[node]; edge < graph.rowStarts[node + 1]; edge++) {
        const next = graph.columns[edge];
        if (distances[next] === distances[node] + 1)
          beyond[node] += (paths[node] / paths[next]) * (1 + beyond[next]);
      }
      totals[node] += beyond[node];
    }
  }
  return totals.map((total) => total / Math.max(1, (graph.nodes - 1) * (graph.nodes - 2)));
}

/** Walks of up to eight steps, damped by a tenth each, and mapped below 1. */
function katz(graph: Graph): Float64Array {
  let walks = new Float64Array(graph.nodes).fill(1);
  for (let step = 0; step < 8; step++) {
    const shorter = walks;
    walks = shorter.map((_, node) =>
      neighboursOf(graph, node).reduce((sum, from) => sum + shorter[from] / 10, 1),
    );
  }
  return walks.map((count) => 1 - 1 / (1 + Math.log(count)));
}

const byCentrality = (measure: (graph: Graph) => Float64Array) => (graph: Graph) =>
  measure(graph).map((value) => keyOf(1, value));

/** The centralities are baselines; closeness and betweenness take time quadratic in the nodes. */
export const nodeIndices = {
  toppin: topPin,
  betweenness: byCentrality(betweenness),
  closeness: byCentrality(closeness),
  katz: byCentrality(katz),
};

export type NodeIndex = keyof typeof nodeIndices;
