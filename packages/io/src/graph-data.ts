// Joins the texts of a graph's edges, labels and features, by working out how they number the nodes.
import { badInput } from '@lowbit/core';
import { scanEdgeList } from './edge-list.ts';
import { badLine, isWhole, quoted } from './graph-rows.ts';
import { numberClasses } from './labelled.ts';
import {
  type DenseMatrix,
  isMatrixMarket,
  parseMatrixMarket,
  scanMatrixMarket,
} from './matrix-market.ts';
import { type NodeLabel, parseNodeLabels, splitNames } from './node-labels.ts';

export const maxNodes = 2 ** 23;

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
}

export interface NamedText {
  readonly file: string;
  readonly text: string;
}

type Labels = ReadonlyMap<string, NodeLabel>;

/** The id of each row of a matrix: its number from 0 or from 1, or else the labels' ids in order. */
function rowIds(
  rows: number,
  matrix: string,
  labels: Labels,
  labelsFile: string,
  edges: NamedText,
) {
  if (rows > maxNodes) throw badInput(`${matrix}: ${rows} nodes are past the limit of ${maxNodes}`);
  if (rows > 2 ** 16 + labels.size + 64 * edges.text.length)
    throw badInput(`${matrix}: ${rows} nodes are too many for so few edges`);
  const listed = [...labels.keys()];
  const highest = labels.has('0') ? rows - 1 : rows;
  const strays = listed.filter((id) => !isWhole(id) || Number(id) > highest);
  if (strays.length > 1 && listed.length === rows) return listed;
  if (strays.length > 0) {
    const [id] = strays;
    const problem = `node ${quoted(id)} is not one of the ${rows} rows of ${matrix}`;
    const advice = 'number the nodes from 0 or 1, or list them all in the order of those rows';
    throw badLine(labelsFile, labels.get(id)?.line ?? 1, `${problem}: ${advice}`);
  }
  const telltales = ['0', String(rows)];
  let first = telltales.findIndex((id) => labels.has(id));
  if (first < 0 && !isMatrixMarket(edges.text)) {
    scanEdgeList(edges.text, edges.file, isWhole, (source, target) => {
      if (first < 0) first = telltales.findIndex((id) => id === source || id === target);
    });
  }
  if (first < 0) {
    throw badInput(
      `${labelsFile}: cannot tell whether ids start at 0 or 1: add a row for the first or last node`,
    );
  }
  return Array.from({ length: rows }, (_, row) => String(row + first));
}

function readEdges(edges: NamedText, labels: Labels, labelsFile: string, given?: string[]) {
  const { text, file } = edges;
  const [sources, targets]: number[][] = [[], []];
  const add = (source: number, target: number) => void (sources.push(source), targets.push(target));
  let ids = given ?? [...labels.keys()];
  if (isMatrixMarket(text)) {
    scanMatrixMarket(text, file, (rows, cols, line) => {
      const nodes = given?.length ?? rows;
      if (rows !== nodes || cols !== nodes) {
        throw badLine(file, line, `${nodes} nodes need ${nodes} × ${nodes}, not ${rows} × ${cols}`);
      }
      ids = given ?? rowIds(rows, file, labels, labelsFile, edges);
      return (source, target, value) => void (value !== 0 && add(source, target));
    });
    return { ids, sources, targets };
  }
  const numbered = ids.every(isWhole);
  if (numbered && !given) ids.sort((a, b) => Number(a) - Number(b));
  const places = new Map(ids.map((id, place) => [id, place]));
  function placeOf(id: string, line: number): number {
    const place = places.get(id);
    if (place !== undefined) return place;
    if (given || (numbered && !isWhole(id))) {
      const known = `the ${ids.length} nodes are ${quoted(ids[0])} to ${quoted(ids[ids.length - 1])}`;
      throw badLine(file, line, `there is no node ${quoted(id)}; ${known}`);
    }
    if (ids.length === maxNodes) throw badLine(file, line, `more than ${maxNodes} nodes`);
    places.set(id, ids.length);
    return ids.push(id) - 1;
  }
  scanEdgeList(
    text,
    file,
    (id) => places.has(id),
    (source, target, line) => add(placeOf(source, line), placeOf(target, line)),
  );
  return { ids, sources, targets };
}

export function parseGraph(files: {
  edges: NamedText;
  labels: NamedText;
  features?: NamedText;
}): GraphData {
  const labelsFile = files.labels.file;
  const labels = parseNodeLabels(files.labels.text, labelsFile, maxNodes);
  const features = files.features && parseMatrixMarket(files.features.text, files.features.file);
  const given =
    features && rowIds(features.rows, files.features?.file ?? '', labels, labelsFile, files.edges);
  const { ids, sources, targets } = readEdges(files.edges, labels, labelsFile, given);
  if (sources.length === 0) throw badInput(`${files.edges.file}: it has no edges`);
  const rows = ids.map((id) => labels.get(id));
  const labelled = [...rows.keys()].filter((node) => rows[node]?.label !== undefined);
  if (labelled.length === 0) throw badInput(`${labelsFile}: no node has a label`);
  const numbered = numberClasses(
    labelled.map((node) => rows[node]?.label ?? ''),
    labelsFile,
  );
  const classOf = new Int32Array(ids.length).fill(-1);
  labelled.forEach((node, index) => (classOf[node] = numbered.labels[index]));
  const nodesIn = (name: (typeof splitNames)[number]) =>
    Int32Array.from(labelled.filter((node) => rows[node]?.split === splitNames.indexOf(name)));
  return {
    nodes: ids.length,
    ids,
    sources: Int32Array.from(sources),
    targets: Int32Array.from(targets),
    features,
    labels: classOf,
    classes: numbered.classes,
    splits: { train: nodesIn('train'), val: nodesIn('val'), test: nodesIn('test') },
  };
}
