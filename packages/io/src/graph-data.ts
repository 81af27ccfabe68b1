// Joins the texts of a graph's edges, labels and features, by working out how they number the nodes.
import { badInput } from '@lowbit/core';
import { isMissing, withPoint } from './csv-numbers.ts';
import { openEdges, scanEdges, usedByEdges } from './edge-list.ts';
import { type GraphTable, isWhole, refuseFailedFormula } from './graph-rows.ts';
import { type InEdges, splitNames } from './label-columns.ts';
import { ClassNumbers, notesOnClasses } from './labelled.ts';
import { type DenseMatrix, isMatrixMarket, scanMatrixMarket, zeroMatrix } from './matrix-market.ts';
import { type NodeFeatures, parseNodeFeatures } from './node-features.ts';
import { type NodeLabels, parseNodeLabels } from './node-labels.ts';
import type { TextSource } from './text.ts';
import { badLine, counted, quoted } from './wording.ts';

const maxNodes = 2 ** 23;

/** What `readGraph` gives: a graph's edges, with any features, labels and splits. */
export interface GraphData {
  readonly nodes: number;
  /** Each node's id in the files. */
  readonly ids: readonly string[];
  /** The edges as listed, with nodes numbered from 0. */
  readonly sources: Int32Array;
  readonly targets: Int32Array;
  readonly features?: DenseMatrix;
  /** For each node, a place in `classes`, or -1. */
  readonly labels: Int32Array;
  readonly classes: readonly string[];
  /** The labelled nodes of each split. All are empty if the file names none. */
  readonly splits: Readonly<Record<'train' | 'val' | 'test', Int32Array>>;
  /** Sentences for the user on whatever was left out, encoded or guessed. */
  readonly notes: readonly string[];
}

interface Edges {
  readonly source: TextSource;
  /** Absent for Matrix Market. */
  readonly table?: GraphTable;
  readonly uses: InEdges;
}

/** The id of each row of a matrix: its number from 0 or from 1, or else the labels' ids in order. */
function rowIds(rows: number, matrix: string, { nodes, file }: NodeLabels, edges: Edges): string[] {
  if (rows > maxNodes) throw badInput(`${matrix}: ${rows} nodes are past the limit of ${maxNodes}`);
  if (rows > 2 ** 16 + nodes.size + 64 * edges.source.bytes)
    throw badInput(`${matrix}: ${rows} nodes are too many for so few edges`);
  const listed = [...nodes.keys()];
  const highest = nodes.has('0') ? rows - 1 : rows;
  const strays = listed.filter((id) => !isWhole(id) || Number(id) > highest);
  if (strays.length > 1 && listed.length === rows) return listed;
  if (strays.length > 0) {
    const [id] = strays;
    const problem = `node ${quoted(id)} is not one of the ${rows} rows of ${matrix}`;
    const advice = 'number the nodes from 0 or 1, or list them all in the order of those rows';
    throw badLine(file, nodes.get(id)?.line ?? 1, `${problem}: ${advice}`);
  }
  const telltales = ['0', String(rows)];
  let first = telltales.findIndex((id) => nodes.has(id));
  if (first < 0 && matrix !== edges.source.file) {
    const used = edges.uses(new Set(telltales));
    first = telltales.findIndex((id) => used.has(id));
  }
  if (first < 0) {
    throw badInput(
      `${file}: cannot tell whether ids start at 0 or 1: add a row for the first or last node`,
    );
  }
  return Array.from({ length: rows }, (_, row) => String(row + first));
}

/** Numbers that grow in blocks, so that they are never held more than twice. */
class NodeList {
  length = 0;
  readonly #blocks: Int32Array[] = [];

  push(node: number): void {
    if (this.length % 2 ** 14 === 0) this.#blocks.push(new Int32Array(2 ** 14));
    this.#blocks[this.#blocks.length - 1][this.length++ % 2 ** 14] = node;
  }

  take(): Int32Array {
    const whole = new Int32Array(this.length);
    this.#blocks
      .splice(0)
      .forEach((block, index) =>
        whole.set(block.subarray(0, this.length - index * 2 ** 14), index * 2 ** 14),
      );
    return whole;
  }
}

/** `given` are all the nodes, if the features say which there are. */
function readEdges(edges: Edges, labels: NodeLabels, given?: readonly string[]) {
  const { file } = edges.source;
  const [sources, targets] = [new NodeList(), new NodeList()];
  const add = (source: number, target: number) => void (sources.push(source), targets.push(target));
  let ids = [...(given ?? labels.nodes.keys())];
  const numbered = ids.every(isWhole);
  const hasFractions = ids.some((id) => withPoint.test(id) && id.includes('.'));
  if (numbered && !given) ids.sort((a, b) => Number(a) - Number(b));
  const places = new Map(ids.map((id, place) => [id, place]));
  function placeOf(id: string, line: number): number {
    const place = places.get(id);
    if (place !== undefined) return place;
    refuseFailedFormula(id, file, line);
    if (isMissing(id))
      throw badLine(file, line, `an edge needs two nodes, and ${quoted(id)} is none`);
    if (given || (numbered && !isWhole(id))) {
      const known = `the ${ids.length} nodes are ${quoted(ids[0])} to ${quoted(ids[ids.length - 1])}`;
      throw badLine(file, line, `there is no node ${quoted(id)}; ${known}`);
    }
    if (withPoint.test(id) && id.includes('.') && !hasFractions)
      throw badLine(file, line, `${quoted(id)} is a fraction, not a node`);
    if (ids.length === maxNodes) throw badLine(file, line, `more than ${maxNodes} nodes`);
    // A long slice of a string keeps all of that string alive.
    const own = id.length > 12 ? structuredClone(id) : id;
    places.set(own, ids.length);
    return ids.push(own) - 1;
  }
  /** Rows of a matrix are in the order of their numbers, or else in that of the labels. */
  function matrixIds(rows: number, line = 1): string[] {
    if (given && rows !== given.length)
      throw badLine(
        file,
        line,
        `${given.length} nodes need ${given.length} × ${given.length}, not ${rows} × ${rows}`,
      );
    const isCounted = given && numbered && given.every((id) => Number(id) <= rows);
    const inOrder = isCounted
      ? given.toSorted((a, b) => Number(a) - Number(b))
      : rowIds(rows, file, labels, edges);
    if (!given) {
      ids = inOrder;
      places.clear();
      ids.forEach((id, place) => places.set(id, place));
    }
    return inOrder;
  }
  let notes: string[] = [];
  if (edges.table) {
    notes = scanEdges(edges.table, {
      numbered,
      isNode: (id) => places.has(id),
      rowIds: matrixIds,
      add: (source, target, line) => add(placeOf(source, line), placeOf(target, line)),
    });
  } else {
    scanMatrixMarket(edges.source, (rows, cols, line) => {
      if (rows !== cols)
        throw badLine(file, line, `an adjacency matrix is square, not ${rows} × ${cols}`);
      const nodes = matrixIds(rows, line).map((id) => placeOf(id, line));
      return (source, target, value) => {
        if (value !== 0) add(nodes[source], nodes[target]);
        if (value !== 0 && value !== 1 && notes.length === 0)
          notes = [`${file}: its weights are not used`];
      };
    });
  }
  if (sources.length === 0) throw badInput(`${file}: it has no edges`);
  return { ids, sources: sources.take(), targets: targets.take(), notes };
}

/** The nodes, unless the features leave that open. */
function nodesOf(features: NodeFeatures, file: string, labels: NodeLabels, edges: Edges) {
  const { ids, isSparse, matrix } = features;
  if (isSparse) return undefined;
  if (!ids) return rowIds(matrix.rows, file, labels, edges);
  if (ids.length > maxNodes) throw badInput(`${file}: more than ${maxNodes} nodes`);
  const known = new Set(ids);
  for (const [id, { line }] of labels.nodes)
    if (!known.has(id))
      throw badLine(labels.file, line, `node ${quoted(id)} has no row in ${file}`);
  return ids.every(isWhole) ? ids.toSorted((a, b) => Number(a) - Number(b)) : ids;
}

/** The features with a row for each of `ids`, in their order. */
function inOrderOf(
  ids: readonly string[],
  { matrix, ids: own }: NodeFeatures,
  { file, bytes }: TextSource,
) {
  if (!own || (own.length === ids.length && own.every((id, row) => id === ids[row])))
    return { matrix, notes: [] };
  const { cols, values } = matrix;
  const rows = new Map(own.map((id, row) => [id, row]));
  const ordered = zeroMatrix(ids.length, cols, bytes, file);
  let found = 0;
  ids.forEach((id, node) => {
    const row = rows.get(id);
    if (row === undefined) return;
    ordered.values.set(values.subarray(row * cols, (row + 1) * cols), node * cols);
    rows.delete(id);
    found++;
  });
  const [stray] = rows.keys();
  if (found === 0)
    throw badInput(`${file}: none of its nodes, such as ${quoted(stray)}, has a label or an edge`);
  const notes = [
    found < ids.length &&
      `${file}: it has no entry for ${counted(ids.length - found, 'node')}, whose features are 0`,
    rows.size > 0 &&
      `${file}: left out, with neither label nor edge: ${counted(rows.size, 'node')}, such as ${quoted(stray)}`,
  ];
  return { matrix: ordered, notes: notes.filter((note) => note !== false) };
}

/** Ids that differ between the files would leave the labels apart from the edges. */
function notesOnJoin(
  graph: Pick<GraphData, 'ids' | 'sources' | 'targets'>,
  labels: NodeLabels,
  file: string,
): string[] {
  const { ids, sources, targets } = graph;
  const hasEdge = new Uint8Array(ids.length);
  for (const ends of [sources, targets]) for (const node of ends) hasEdge[node] = 1;
  const unlisted = ids.filter((id, node) => hasEdge[node] && !labels.nodes.has(id));
  const isolated = ids.filter((id, node) => !hasEdge[node] && labels.nodes.has(id));
  if (isolated.length === labels.nodes.size) {
    throw badInput(
      `${labels.file} has ids such as ${quoted(isolated[0])}, and ${file} such as ${quoted(unlisted[0])}, but no id is in both`,
    );
  }
  const note = (nodes: string[], what: string) =>
    nodes
      .slice(0, 1)
      .map(
        (id) =>
          `${labels.file}: ${what} for ${counted(nodes.length, 'node')}, such as ${quoted(id)}`,
      );
  return [
    ...note(unlisted, 'there are edges but no row'),
    ...note(isolated, 'there is a row but no edge'),
  ];
}

export function parseGraph(files: {
  edges: TextSource;
  labels: TextSource;
  features?: TextSource;
}): GraphData {
  const table = isMatrixMarket(files.edges) ? undefined : openEdges(files.edges);
  const uses: InEdges = (names) => (table ? usedByEdges(table, names) : new Set());
  const edges = { source: files.edges, table, uses };
  const labels = parseNodeLabels(files.labels, uses, maxNodes);
  if (labels.nodes.size === 0) throw badInput(`${labels.file}: it has a header but no rows`);
  const read = files.features && {
    source: files.features,
    features: parseNodeFeatures(files.features, labels),
  };
  const given = read && nodesOf(read.features, read.source.file, labels, edges);
  const { notes: edgeNotes, ...graph } = readEdges(edges, labels, given);
  const features = read && inOrderOf(graph.ids, read.features, read.source);
  const rows = graph.ids.map((id) => labels.nodes.get(id));
  const numbers = new ClassNumbers(labels.file);
  const classes = numbers.sorted(
    Int32Array.from(rows, (row) => (row?.label === undefined ? -1 : numbers.placeOf(row.label))),
  );
  const labelled = Int32Array.from(rows.keys()).filter((node) => classes.labels[node] >= 0);
  if (labelled.length === 0) throw badInput(`${labels.file}: no node has a label`);
  const nodesIn = (name: (typeof splitNames)[number]) =>
    labelled.filter((node) => rows[node]?.split === splitNames.indexOf(name));
  return {
    nodes: graph.ids.length,
    ...graph,
    features: features?.matrix,
    ...classes,
    splits: { train: nodesIn('train'), val: nodesIn('val'), test: nodesIn('test') },
    notes: [
      ...edgeNotes,
      ...labels.notes,
      ...notesOnJoin(graph, labels, files.edges.file),
      ...notesOnClasses(classes),
      ...(read?.features.notes ?? []),
      ...(features?.notes ?? []),
    ],
  };
}
