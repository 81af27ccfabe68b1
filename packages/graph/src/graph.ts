// Graphs on the host.
import {
  badInput,
  checkArguments,
  checkFields,
  checkFlag,
  checkInteger,
  checkNumbers,
  checkOptions,
  describeArgument,
  isRecord,
  maxElements,
} from '@lowbit/core';

/** CSR by destination: node `v` has edges from `columns[rowStarts[v]]` up to those of the next node. */
export interface Graph {
  readonly nodes: number;
  readonly rowStarts: Int32Array;
  /** Ascending and distinct within a row. */
  readonly columns: Int32Array;
  /** For part of a larger graph: the degrees there, which GCN then normalises by. */
  readonly degrees?: Int32Array;
  /** Whether each node's edges are a sample of `degrees` many. Sums over them are then scaled up. */
  readonly sampled?: boolean;
}

/** The input of `buildGraph`: edge `i` goes from node `sources[i]` to node `targets[i]`. */
export interface EdgeList {
  readonly nodes: number;
  readonly sources: ArrayLike<number>;
  readonly targets: ArrayLike<number>;
}

/** Options of `buildGraph`. */
export interface GraphOptions {
  /** Adds the reverse of each edge. Default true. */
  undirected?: boolean;
  /** Adds an edge from each node to itself. Default true. */
  selfLoops?: boolean;
}

/** Checks only its types and lengths, in constant time. */
export function checkGraph(graph: Graph): void {
  const isGraph =
    isRecord(graph) &&
    graph.rowStarts instanceof Int32Array &&
    graph.columns instanceof Int32Array &&
    graph.rowStarts.length === graph.nodes + 1 &&
    graph.rowStarts[graph.nodes] === graph.columns.length;
  if (isGraph) return;
  const given =
    isRecord(graph) && 'host' in graph ? 'a DeviceGraph: give its host' : describeArgument(graph);
  throw badInput(`the graph must be what buildGraph gives, not ${given}`);
}

export function degreeOf({ rowStarts }: Graph, node: number): number {
  return rowStarts[node + 1] - rowStarts[node];
}

export function neighboursOf({ rowStarts, columns }: Graph, node: number): Int32Array {
  return columns.subarray(rowStarts[node], rowStarts[node + 1]);
}

function accumulate(counts: Int32Array): void {
  for (let i = 1; i < counts.length; i++) counts[i] += counts[i - 1];
}

/** The transpose: every edge reversed. `edgeIds`, if given, receives each edge's place in `graph`. */
export function reversed({ nodes, rowStarts, columns }: Graph, edgeIds?: Int32Array): Graph {
  const starts = new Int32Array(nodes + 1);
  for (let edge = 0; edge < columns.length; edge++) starts[columns[edge] + 1]++;
  accumulate(starts);
  const [next, transposed] = [starts.slice(), new Int32Array(columns.length)];
  for (let node = 0, edge = 0; node < nodes; node++) {
    for (const end = rowStarts[node + 1]; edge < end; edge++) {
      const place = next[columns[edge]]++;
      transposed[place] = node;
      if (edgeIds) edgeIds[place] = edge;
    }
  }
  return { nodes, rowStarts: starts, columns: transposed };
}

function withoutDuplicates({ nodes, rowStarts, columns }: Graph): Graph {
  let kept = 0;
  for (let node = 0, edge = 0; node < nodes; node++) {
    for (let last = -1; edge < rowStarts[node + 1]; edge++) {
      if (columns[edge] !== last) columns[kept++] = last = columns[edge];
    }
    rowStarts[node + 1] = kept;
  }
  return { nodes, rowStarts, columns: columns.subarray(0, kept) };
}

/** With the other fields of what `readGraph` gives. */
const edgeFields = 'nodes sources targets ids features labels classes splits notes'.split(' ');

/** Takes time linear in the nodes and edges. An edge that is listed twice counts once. */
export function buildGraph(edges: EdgeList, options: GraphOptions = {}): Graph {
  checkArguments('buildGraph(edges, options)', arguments, 2);
  checkFields('the first argument of buildGraph', edges, edgeFields as (keyof EdgeList)[]);
  checkOptions('buildGraph', options, ['undirected', 'selfLoops']);
  const { nodes, sources, targets } = edges;
  const { undirected = true, selfLoops = true } = options;
  checkFlag('undirected', undirected);
  checkFlag('selfLoops', selfLoops);
  checkNumbers('sources', sources);
  checkNumbers('targets', targets);
  checkInteger('nodes', nodes, 1, maxElements);
  if (sources.length !== targets.length) {
    throw badInput(`there are ${sources.length} sources, but ${targets.length} targets`);
  }
  const total = sources.length * (undirected ? 2 : 1) + (selfLoops ? nodes : 0);
  checkInteger('the number of edges', total, 0, maxElements);
  const rowStarts = new Int32Array(nodes + 1).fill(Number(selfLoops), 1);
  const isNode = (id: number) => id >>> 0 === id && id < nodes;
  for (let i = 0; i < sources.length; i++) {
    if (!isNode(sources[i]) || !isNode(targets[i])) {
      throw badInput(
        `edge ${i} joins ${sources[i]} and ${targets[i]}, but the nodes are 0 to ${nodes - 1}`,
      );
    }
    rowStarts[sources[i] + 1]++;
    if (undirected) rowStarts[targets[i] + 1]++;
  }
  accumulate(rowStarts);
  const [next, columns] = [rowStarts.slice(), new Int32Array(total)];
  for (let i = 0; i < sources.length; i++) {
    columns[next[sources[i]]++] = targets[i];
    if (undirected) columns[next[targets[i]]++] = sources[i];
  }
  if (selfLoops) for (let node = 0; node < nodes; node++) columns[next[node]] = node;
  // These rows are by source. Transposing also sorts them.
  return withoutDuplicates(reversed({ nodes, rowStarts, columns }));
}
