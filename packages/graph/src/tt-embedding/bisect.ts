// Multilevel bisection: coarsen the graph, cut the smallest, and refine the cut on the way back.
import type { Graph } from '../graph.ts';
import { coarsen, type WeightedGraph } from './coarsen.ts';

const coarsestNodes = 32;
/** Of the coarsest graph's cut, each grown from another node. */
const tries = 8;
const maxPasses = 6;
/** A pass ends after this many moves that found no better cut. */
const patience = 64;

class MaxHeap {
  readonly #keys: number[] = [];

  push(key: number): void {
    const keys = this.#keys;
    let place = keys.length;
    for (; place > 0 && keys[(place - 1) >> 1] < key; place = (place - 1) >> 1)
      keys[place] = keys[(place - 1) >> 1];
    keys[place] = key;
  }

  pop(): number | undefined {
    const keys = this.#keys;
    const [top, last] = [keys[0], keys.pop()];
    if (last === undefined || keys.length === 0) return last;
    let place = 0;
    for (let child = 1; child < keys.length; child = 2 * place + 1) {
      if (child + 1 < keys.length && keys[child + 1] > keys[child]) child++;
      if (keys[child] <= last) break;
      keys[place] = keys[child];
      place = child;
    }
    keys[place] = last;
    return top;
  }
}

/**
 * A Fiduccia-Mattheyses pass: it moves the best node of the side that is too heavy, each node once, and
 * keeps the best state that it met. Side 0 then weighs `size`, to within less than the heaviest node.
 * Gives the weight of the cut.
 */
function improve(graph: WeightedGraph, sides: Uint8Array, size: number): number {
  const { nodes, rowStarts, columns, nodeWeights, edgeWeights } = graph;
  const [gains, moved] = [new Int32Array(nodes), new Uint8Array(nodes)];
  const heaps = [new MaxHeap(), new MaxHeap()];
  const keyOf = (node: number) => gains[node] * nodes + node;
  let [cut, surplus, heaviest] = [0, -size, 0];
  for (let node = 0; node < nodes; node++) {
    for (let edge = rowStarts[node]; edge < rowStarts[node + 1]; edge++) {
      const crosses = sides[columns[edge]] !== sides[node];
      if (columns[edge] !== node) gains[node] += crosses ? edgeWeights[edge] : -edgeWeights[edge];
      if (crosses) cut += edgeWeights[edge] / 2;
    }
    if (sides[node] === 0) surplus += nodeWeights[node];
    heaviest = Math.max(heaviest, nodeWeights[node]);
    heaps[sides[node]].push(keyOf(node));
  }
  const balancedCut = () => (Math.abs(surplus) < heaviest ? cut : Infinity);
  const moves: number[] = [];
  let [best, kept] = [balancedCut(), 0];
  while (best === Infinity || moves.length - kept < patience) {
    const from = surplus > 0 ? 0 : 1;
    const key = heaps[from].pop();
    if (key === undefined) break;
    const node = key - Math.floor(key / nodes) * nodes;
    if (moved[node] || key !== keyOf(node)) continue;
    moved[node] = 1;
    sides[node] ^= 1;
    cut -= gains[node];
    surplus += from === 0 ? -nodeWeights[node] : nodeWeights[node];
    for (let edge = rowStarts[node]; edge < rowStarts[node + 1]; edge++) {
      const other = columns[edge];
      if (moved[other]) continue;
      gains[other] += (sides[other] === from ? 2 : -2) * edgeWeights[edge];
      heaps[sides[other]].push(keyOf(other));
    }
    moves.push(node);
    if (balancedCut() < best) [best, kept] = [cut, moves.length];
  }
  for (const node of moves.slice(kept)) sides[node] ^= 1;
  return best;
}

function refine(graph: WeightedGraph, sides: Uint8Array, size: number) {
  let [before, cut] = [Infinity, improve(graph, sides, size)];
  for (let pass = 1; pass < maxPasses && cut < before; pass++)
    [before, cut] = [cut, improve(graph, sides, size)];
  return { sides, cut };
}

function sidesOf(graph: WeightedGraph, size: number, limit: number): Uint8Array {
  const { nodes } = graph;
  const coarse = nodes > coarsestNodes ? coarsen(graph, limit) : undefined;
  if (coarse && coarse.graph.nodes < 0.9 * nodes) {
    const above = sidesOf(coarse.graph, size, limit);
    const inherited = new Uint8Array(nodes).map((_, node) => above[coarse.parents[node]]);
    return refine(graph, inherited, size).sides;
  }
  const grownFrom = (start: number) =>
    refine(graph, new Uint8Array(nodes).fill(1).with(start, 0), size);
  return Array.from({ length: Math.min(tries, nodes) }, (_, start) => grownFrom(start)).reduce(
    (best, other) => (other.cut < best.cut ? other : best),
  ).sides;
}

/** 0 for exactly `size` nodes of an undirected graph and 1 for the others, with few edges between. */
export function bisect(graph: Graph, size: number): Uint8Array {
  const nodeWeights = new Int32Array(graph.nodes).fill(1);
  const edgeWeights = new Int32Array(graph.columns.length).fill(1);
  const limit = Math.ceil((2 * graph.nodes) / coarsestNodes);
  return sidesOf({ ...graph, nodeWeights, edgeWeights }, size, limit);
}
