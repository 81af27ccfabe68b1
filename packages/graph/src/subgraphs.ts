import {
  badInput,
  checkArguments,
  checkInteger,
  checkNumbers,
  describeArgument,
  randomKey,
  type RandomSource,
  randomUniform,
} from '@lowbit/core';
import { buildGraph, checkGraph, degreeOf, type Graph, neighboursOf } from './graph.ts';

/** Part of a graph, with its nodes numbered again from 0. */
export interface Subgraph {
  readonly graph: Graph;
  /** Each node's id in the whole graph. Those that were asked for come first, in their order. */
  readonly ids: Int32Array;
}

function placesOf(graph: Graph, ids: Iterable<number>): Map<number, number> {
  checkGraph(graph);
  if (typeof ids !== 'object' || !(Symbol.iterator in Object(ids)))
    throw badInput(`the nodes must be a list, not ${describeArgument(ids)}`);
  const places = new Map<number, number>();
  for (const id of ids) {
    checkInteger('a node', id, 0, graph.nodes - 1);
    if (places.has(id)) throw badInput(`node ${id} is listed twice`);
    places.set(id, places.size);
  }
  return places;
}

function subgraphOf(places: Map<number, number>, sources: number[], targets: number[]): Subgraph {
  const graph = buildGraph({ nodes: places.size, sources, targets }, { undirected: false });
  return { graph, ids: Int32Array.from(places.keys()) };
}

/** These nodes, with self-loops and the edges among them. */
export function inducedSubgraph(graph: Graph, ids: Iterable<number>): Subgraph {
  checkArguments('inducedSubgraph(graph, ids)', arguments, 2);

  const places = placesOf(graph, ids);
  const [sources, targets]: number[][] = [[], []];
  for (const [id, target] of places) {
    for (const neighbour of neighboursOf(graph, id)) {
      const source = places.get(neighbour);
      if (source === undefined) continue;
      sources.push(source);
      targets.push(target);
    }
  }
  return subgraphOf(places, sources, targets);
}

/**
 * The sampled neighbourhood of `seeds`: at each hop, up to that fan-out of each new node's edges, and
 * its self-loop. It knows the degrees in `graph`, so a network's outputs at the seeds estimate those there.
 */
export function sampleNeighbours(
  graph: Graph,
  seeds: Iterable<number>,
  fanOuts: readonly number[],
  random: RandomSource,
): Subgraph {
  checkArguments('sampleNeighbours(graph, seeds, fanOuts, random)', arguments, 4);
  checkNumbers('fanOuts', fanOuts);
  const { key0, key1 } = randomKey(random);
  const places = placesOf(graph, seeds);
  const [sources, targets]: number[][] = [[], []];
  let [expanded, draws] = [0, 0];
  for (const fanOut of fanOuts) {
    if (fanOut !== Infinity) checkInteger('a fan-out', fanOut, 1, 2 ** 31);
    for (const id of [...places.keys()].slice(expanded)) {
      const choices = neighboursOf(graph, id).slice();
      for (let i = 0; i < Math.min(fanOut, choices.length); i++) {
        const pick = i + Math.floor(randomUniform(key0, key1, draws++) * (choices.length - i));
        const source = places.get(choices[pick]) ?? places.size;
        places.set(choices[pick], source);
        choices[pick] = choices[i];
        sources.push(source);
        targets.push(expanded);
      }
      expanded++;
    }
  }
  const { graph: sample, ids } = subgraphOf(places, sources, targets);
  const degrees = ids.map((id) => graph.degrees?.[id] ?? degreeOf(graph, id));
  return { graph: { ...sample, degrees, sampled: true }, ids };
}
