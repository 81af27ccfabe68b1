// The features of a graph's nodes: a matrix, a table with a row for each node, or a row for each entry.
import { badInput, isRecord } from '@lowbit/core';
import { numberOf } from './csv-numbers.ts';
import { expandedCount, oneHotRow, imputeMeans } from './encoded-features.ts';
import { canonical, isWhole } from './graph-rows.ts';
import {
  type DenseMatrix,
  isMatrixMarket,
  parseMatrixMarket,
  zeroMatrix,
} from './matrix-market.ts';
import type { NodeLabels } from './node-labels.ts';
import { featuresOf, isRowName } from './table-features.ts';
import { isDistinct, labelNames, openTable, type Table, titleOf } from './table-head.ts';
import { surveyOf } from './table-survey.ts';
import { firstLines, type TextSource } from './text.ts';
import { badLine, counted, noteOn, quoted } from './wording.ts';

export interface NodeFeatures {
  readonly matrix: DenseMatrix;
  /** The node of each row, if the file says. */
  readonly ids?: readonly string[];
  /** Whether a node with no row has only zeros. */
  readonly isSparse?: boolean;
  readonly notes: readonly string[];
}

const nodeHeading = /^((node|vertex|paper)s?[ _.-]?(id|idx|index|name)?|id|idx|index|name|row|i)$/i;
const featureHeading = /^((feature|feat|word|attribute)[ _.-]?(id|idx|index)|col|column|j)$/i;

type Entries = () => Iterable<[node: string, feature: string, value: number, line: number]>;

function fromEntries(entries: Entries, { file, bytes }: TextSource, form: string): NodeFeatures {
  const [rows, names] = [new Map<string, number>(), new Set<string>()];
  for (const [node, feature] of entries()) {
    if (!rows.has(node)) rows.set(structuredClone(node), rows.size);
    if (!names.has(feature)) names.add(structuredClone(feature));
  }
  const sorted = [...names].sort();
  const isNumbered = sorted.every(isWhole);
  const places = new Map(sorted.map((name, place) => [name, isNumbered ? Number(name) : place]));
  const cols = [...places.values()].reduce((most, place) => Math.max(most, place + 1), 0);
  if (cols === 0) throw badInput(`${file}: it has no features`);
  const matrix = zeroMatrix(rows.size, cols, bytes, file);
  const { values } = matrix;
  for (const [node, feature, value, line] of entries()) {
    const at = (rows.get(node) as number) * cols + (places.get(feature) as number);
    if (values[at] !== 0 && values[at] !== Math.fround(value))
      throw badLine(
        file,
        line,
        `feature ${quoted(feature)} of node ${quoted(node)} has another value above`,
      );
    values[at] = value;
  }
  return { matrix, ids: [...rows.keys()], isSparse: true, notes: [`it is read as ${form}`] };
}

/** As SNAP's sets have them: for each node, the features that it has. */
function jsonEntries(source: TextSource): Entries {
  let json: unknown;
  try {
    json = JSON.parse([...source.pieces()].join(''));
  } catch {
    throw badInput(`${source.file}: it is not valid JSON`);
  }
  const isIndexList = (list: unknown): list is number[] =>
    Array.isArray(list) &&
    list.every((index) => isWhole(JSON.stringify(index))) &&
    (new Set(list).size === list.length || list.some((index) => index > list.length));
  return function* () {
    for (const [node, list] of Object.entries(isRecord(json) ? json : {})) {
      if (!isIndexList(list))
        throw badInput(
          `${source.file}: node ${quoted(node)} needs a list of the numbers of its features; save values as CSV`,
        );
      for (const index of list) yield [canonical(node), String(index), 1, 1];
    }
  };
}

function tableEntries(table: Table, [node, feature, value]: readonly number[]): Entries {
  return function* () {
    for (const { cells, line } of table.rows()) {
      const number = value === undefined ? 1 : numberOf(cells[value] ?? '', table.mark);
      if (!cells[node] || !cells[feature] || !Number.isFinite(Math.fround(number)))
        throw badLine(
          table.file,
          line,
          `expected a node, a feature and a number, not ${quoted(cells.join(' '))}`,
        );
      yield [canonical(cells[node]), canonical(cells[feature]), number, line];
    }
  };
}

/** The columns of node, feature and any value, if the table has a row for each entry. */
function entryColumns({ names, hasHeader, sample }: Table, rows: number, labels: NodeLabels) {
  const columns = [...names.keys()].filter((column) => !hasHeader || names[column] !== '');

  const named = [nodeHeading, featureHeading].map((heading) =>
    names.findIndex((name) => heading.test(name)),
  );
  const value = names.findIndex((name) => /^(value|val|weight|count)$/i.test(name));
  if (!named.includes(-1) && value >= 0) return [...named, value];
  if (columns.length < 2 || columns.length > 3) return undefined;
  if (!named.includes(-1))
    return [...named, ...columns.filter((column) => !named.includes(column))];
  const [node, feature] = columns;
  const hasIds =
    named[0] === node ||
    sample.every(
      ({ cells }) => labels.nodes.has(canonical(cells[node])) || isWhole(canonical(cells[node])),
    );
  const pairs = new Set(sample.map(({ cells }) => `${cells[node]} ${cells[feature]}`));
  const isLong =
    hasIds &&
    !isDistinct(sample, node) &&
    pairs.size === sample.length &&
    (named[0] === node || rows !== labels.nodes.size);
  return isLong &&
    (hasHeader || sample.every(({ cells }) => isWhole(canonical(cells[feature] ?? ''))))
    ? columns
    : undefined;
}

/** The column that has every labelled node once, or that a heading names as the ids. Else -1. */
function idColumn(table: Table, labels: NodeLabels): number {
  const { names, hasHeader, sample } = table;
  const named = [...names.keys()].filter((column) => nodeHeading.test(names[column]));
  const candidates = [...new Set([...named, ...(hasHeader && isRowName(names[0]) ? [1, 0] : [0])])];
  const hasAllNodes = (column: number) => {
    if (names.length < 2 || !isDistinct(sample, column)) return false;
    const unseen = new Set(labels.nodes.keys());
    for (const { cells } of table.rows()) unseen.delete(canonical(cells[column] ?? ''));
    return unseen.size === 0;
  };
  return (
    candidates.find(hasAllNodes) ??
    named.find((column) => !/^(index|idx|row|i)$/i.test(names[column])) ??
    -1
  );
}

function fromRows(
  table: Table,
  survey: ReturnType<typeof surveyOf>,
  labels: NodeLabels,
  bytes: number,
): NodeFeatures {
  const { file, names } = table;
  const id = idColumn(table, labels);
  const answers = [...names.keys()].filter((column) =>
    [...labelNames, 'split'].includes(names[column].toLowerCase()),
  );
  const { count, categories, notes, write } = featuresOf(table, survey, [id, ...answers]);
  const stored = zeroMatrix(survey.rows, count, bytes, file);
  const lines = new Map<string, number>();
  let done = 0;
  for (const row of table.rows()) {
    write(row, stored.values, count * done++);
    if (id < 0) continue;
    const node = structuredClone(canonical(row.cells[id] ?? ''));
    if (node === '') throw badLine(file, row.line, 'the node has no id');
    if (lines.has(node))
      throw badLine(
        file,
        row.line,
        `node ${quoted(node)} already has a row in line ${lines.get(node)}`,
      );
    lines.set(node, row.line);
  }
  if (id < 0 && survey.rows !== labels.nodes.size) {
    const given = `it has no ids and ${counted(survey.rows, 'row')}, and the labels have ${labels.nodes.size}`;
    // pandas heads columns with their numbers, which would move every node's features by one.
    if (table.sample[0].cells.every((cell, column) => cell === String(column)) && !table.hasHeader)
      throw badInput(`${file}: ${given}, so its first may be a header; give the columns names`);
    notes.push(given);
  }
  imputeMeans(stored.values, count, Array(survey.rows).keys());
  const hasText = categories.some(Boolean);
  const matrix = hasText ? zeroMatrix(survey.rows, expandedCount(categories), bytes, file) : stored;
  for (let row = 0; hasText && row < survey.rows; row++)
    oneHotRow(stored.values.subarray(row * count), categories, matrix.values, row * matrix.cols);
  return {
    matrix,
    ids: id < 0 ? undefined : [...lines.keys()],
    notes: [
      ...(id >= 0 && !nodeHeading.test(names[id])
        ? [`${titleOf(table, id)} is taken as the nodes' ids`]
        : []),
      ...noteOn(
        'Left out, as they are not features',
        answers.map((column) => titleOf(table, column)),
      ),
      ...notes,
    ],
  };
}

function fromTable(source: TextSource, labels: NodeLabels): NodeFeatures {
  const table = openTable(source, ['id', 'node', 'node_id']);
  const survey = surveyOf(table);
  const columns = entryColumns(table, survey.rows, labels);
  const form = `a node, a feature${columns?.length === 3 ? ' and its value' : ' that it has'} in each row`;
  const features = columns
    ? fromEntries(tableEntries(table, columns), source, form)
    : fromRows(table, survey, labels, source.bytes);
  const unused = [...table.names.keys()].filter(
    (column) => table.names[column] && columns?.includes(column) === false,
  );
  return {
    ...features,
    notes: [
      ...table.notes,
      ...features.notes,
      ...noteOn(
        'Not used',
        unused.map((column) => titleOf(table, column)),
      ),
    ],
  };
}

export function parseNodeFeatures(source: TextSource, labels: NodeLabels): NodeFeatures {
  if (isMatrixMarket(source)) return { matrix: parseMatrixMarket(source), notes: [] };
  const features = /^\s*\{/.test(firstLines(source, 1))
    ? fromEntries(jsonEntries(source), source, 'the numbers of the features that each node has')
    : fromTable(source, labels);
  const notes = features.notes.map(
    (note) => `${source.file}: ${note[0].toLowerCase()}${note.slice(1)}`,
  );
  return { ...features, notes };
}
