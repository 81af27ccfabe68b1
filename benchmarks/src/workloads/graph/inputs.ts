// The generated graph of the graph workloads.
import { randomKey, randomUniform } from '@lowbit/core';
import { buildGraph, type Graph } from '@lowbit/graph';
import { param } from '../../params.ts';
import { f32Tensor, floatsOf } from '../../tensors.ts';
import type { Inputs } from '../../workload.ts';

/** Ids are given as f32, which is exact up to 2^24. Each edge also runs the other way. */
export const graphParams = {
  nodes: param.integer(100_000, 1, 2 ** 24),
  edges: param.size(700_000),
};
export type GraphSize = Record<keyof typeof graphParams, number>;

export const edgeInputs = { sources: ['edges'], targets: ['edges'] };

/** Seven edges a node, as in the ogbn-arxiv citation graph. */
export const million: GraphSize = { nodes: 1_000_000, edges: 7_000_000 };
export const small: GraphSize = { nodes: 20_000, edges: 140_000 };
/** A tenfold step, to show that time and memory are linear. */
export const scaling: GraphSize[] = [1, 10].map((times) => ({
  nodes: times * 50_000,
  edges: times * 1_000_000,
}));

/** With reverse edges and self-loops, but for the few that repeat. */
export const storedEdges = ({ nodes, edges }: GraphSize) => 2 * edges + nodes;

/**
 * Both ends of each edge are drawn with a probability that falls as the square root of a node's rank, so the
 * share of nodes with degree d falls as d^-3. A large prime scatters the ranks over the ids.
 */
export function powerLawEdges({ nodes, edges }: GraphSize): Inputs {
  const [sources, targets] = [0, 1].map((stream) => {
    const { key0, key1 } = randomKey({ seed: 0, stream });
    const ids = new Float32Array(edges);
    for (let i = 0; i < edges; i++) {
      const u = randomUniform(key0, key1, i);
      const scattered = Math.floor(nodes * u * u) * 67_867_967;
      ids[i] = scattered - Math.floor(scattered / nodes) * nodes;
    }
    return f32Tensor(ids, [edges]);
  });
  return { sources, targets };
}

const built = new WeakMap<object, Graph>();

/** Built once for a case and its check. */
export function graphOf({ sources, targets }: Inputs, nodes: number): Graph {
  const graph =
    built.get(sources) ??
    buildGraph({ nodes, sources: floatsOf(sources), targets: floatsOf(targets) });
  built.set(sources, graph);
  return graph;
}
