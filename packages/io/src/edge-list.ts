// The edges of a text file: a row for each, a column for each, an adjacency list, or a matrix.
import { badInput } from '@lowbit/core';
import { isNumber, numberOf } from './csv-numbers.ts';
import type { Row } from './csv-rows.ts';
import { canonical, type GraphTable, isWhole, mentionedIn, openGraphTable } from './graph-rows.ts';
import { isRowName } from './table-features.ts';
import { isDistinct } from './table-head.ts';
import type { TextSource } from './text.ts';
import { badLine, noteOn, quoted } from './wording.ts';

const suffix = '([ _.-]?(node)?[ _.-]?(id|idx|index|name)?s?)$';
const headings = [
  new RegExp(`^(source|src|from|start|head|citing|origin|u|row|(node|id|v)[ _]?1)${suffix}`, 'i'),
  new RegExp(
    `^(target|dst|dest|destination|to|end|tail|cited|v|col|(node|id|v)[ _]?2)${suffix}`,
    'i',
  ),
];

const headedColumns = (cells: readonly string[]) =>
  headings.map((heading) => cells.findIndex((cell) => heading.test(cell)));

export const openEdges = (source: TextSource) =>
  openGraphTable(
    source,
    (cells) => !headedColumns(cells).includes(-1),
    ({ cells }) => cells[0] !== '' && cells[1] === '' && !cells.some(isNumber),
  );

/** Those of `names` that edges use. It is asked before the nodes are known, so any cell may be one. */
export function usedByEdges(table: GraphTable, names: ReadonlySet<string>): Set<string> {
  const [first, second] = [table.sample.at(0), table.sample.at(1)];
  if (!first) return new Set();
  const columns = headedColumns(first.cells);
  const isHeaded = !columns.includes(-1) && second?.width === first.width;
  const isList =
    table.sample.length > 3 &&
    table.sample.every(({ width }) => width === first.width && width < 8);
  const kept = isHeaded
    ? columns
    : isList
      ? [0, 1].map((column) => column + Number(first.cells[0] === ''))
      : undefined;
  const ends = {
    ...table,
    *rows() {
      for (const row of table.rows())
        yield kept ? { ...row, cells: kept.map((column) => row.cells[column] ?? '') } : row;
    },
  };
  // A first row of words may be a header, which may share a word with that of the labels.
  return mentionedIn(ends, names, first.line + Number(!first.cells.every(isNumber)));
}

export interface EdgeSink {
  /** Tells a first row of ids from a header. */
  isNode(name: string): boolean;
  /** Whether every id is a whole number. */
  readonly numbered: boolean;
  /** The ids of the rows of a matrix that has no names. */
  rowIds(rows: number): readonly string[];
  add(source: string, target: string, line: number): void;
}

/** Reads the table if it has this form, and gives notes for the user. */
type Form = (table: GraphTable, sink: EdgeSink) => string[] | undefined;

const basename = (file: string) => file.replace(/^.*[/\\]/, '');
const counts = (cells: readonly string[]) => cells.every((cell, place) => cell === String(place));

/** PyG's `edge_index`: a row of sources, and a row of targets. */
const edgeIndex: Form = (table, { isNode, add }) => {
  const rows: Row[] = [];
  if (table.sample.length > 3) return undefined;
  for (const row of table.rows()) if (rows.push(row) > 3) return undefined;
  const { file } = table;
  const isHeaded =
    rows.length === 2 && rows.every(({ cells }, end) => headings[end].test(cells[0]));
  const hasIndex = rows.length === 3 && rows[0].cells[0] === '' && counts(rows[0].cells.slice(1));
  const ends = rows
    .slice(-2)
    .map(({ cells }) => cells.slice(Number(isHeaded || hasIndex)).map(canonical));
  const width = ends[0]?.length;
  const isId = (id: string) => isNode(id) || isWhole(id);
  const allIds = ends.every((ids) => ids.every(isId));
  if (
    rows.length < 2 ||
    (!isHeaded &&
      (width < 3 ||
        (!rows[rows.length - 2].cells.slice(1).map(canonical).every(isId) && width < 8)))
  )
    return undefined;
  if (rows.length === 3 && !hasIndex) {
    if (width < 5 || !rows[0].cells.every(isNumber)) return undefined;
    throw badInput(
      `${file}: its 3 long rows are neither edges nor an edge index; save only the sources and the targets, with no header`,
    );
  }
  if (width === 3 && !isHeaded && !hasIndex && !/index/i.test(basename(file))) {
    if (!allIds) return undefined;
    throw badInput(
      `${file}: its 2 rows may be 2 weighted edges, or the sources and targets of 3; add a header, or name it edge_index.csv`,
    );
  }
  const { line } = rows[rows.length - 1];
  if (ends[1].length !== width)
    throw badLine(file, line, `${width} sources have ${ends[1].length} targets`);
  ends[0].forEach((source, edge) => add(source, ends[1][edge], line));
  return [`${file}: its two rows are read as the sources and the targets of ${width} edges`];
};

/** A square of numbers, with or without the nodes' names above it and beside it. */
const adjacencyMatrix: Form = (table, sink) => {
  const { file, sample } = table;
  const { length: width } = sample.at(-1)?.cells ?? [];
  const isBit = (cell: string) => /^[01]$/.test(canonical(cell));
  if (width < 3 || !headedColumns(sample[0].cells).includes(-1)) return undefined;
  const below = sample.slice(1);
  if (!below.every(({ cells }) => cells.length === width && cells.slice(1).every(isNumber)))
    return undefined;
  const allBits = below.every(({ cells }) => cells.slice(1).every(isBit));
  let count = 0;
  for (const rows = table.rows()[Symbol.iterator](); !rows.next().done;) {
    if (++count <= width + 1) continue;
    rows.return?.();
    break;
  }
  const head = sample[0].cells.map(canonical);
  const sideNames = below.map(({ cells }) => canonical(cells[0]));
  const top = head.slice(-(width - 1));
  const hasSide =
    count === width &&
    sideNames.every((name, row) => name === top[row]) &&
    !(head.length === width && isNumber(head[0]));
  const hasTop =
    hasSide ||
    (count === width + 1 &&
      new Set(head).size === width &&
      head.length === width &&
      (counts(head) || head.every(sink.isNode)));
  const nodes = width - Number(hasSide);
  const body = hasTop ? below : sample;
  const hasNoLoops = body.every(({ cells }, row) => Number(cells[row + Number(hasSide)]) === 0);
  const isSquare = hasTop || (count === width && head.every(isNumber));
  // A few edges with weights may make a square too.
  if (!isSquare || !(hasSide || allBits || hasNoLoops || nodes > 4)) {
    if (!allBits || below.length < 4) return undefined;
    throw badInput(
      `${file}: it looks like an adjacency matrix of ${width} columns, but it is not square`,
    );
  }
  const ids = hasSide ? top : hasTop && !counts(head) ? head : sink.rowIds(nodes);
  let [row, isWeighted] = [hasTop ? -1 : 0, false];
  for (const { cells, line } of table.rows()) {
    if (row >= 0 && cells.length !== width)
      throw badLine(file, line, `the row has ${cells.length} values, but the matrix ${width}`);
    if (row >= 0 && hasSide && canonical(cells[0]) !== ids[row])
      throw badLine(file, line, 'the rows are not in the order of the columns');
    for (let column = 0; row >= 0 && column < nodes; column++) {
      const cell = cells[column + Number(hasSide)];
      const value = cell === '0' ? 0 : numberOf(cell, cell.includes(',') ? ',' : '.');
      if (Number.isNaN(value)) throw badLine(file, line, `${quoted(cell)} is not a number`);
      if (value !== 0) sink.add(ids[row], ids[column], line);
      isWeighted ||= value !== 0 && value !== 1;
    }
    row++;
  }
  return [
    `${file}: it is read as the adjacency matrix of ${nodes} nodes${isWeighted ? ', without its weights' : ''}`,
  ];
};

/** A node and then all its neighbours, as NetworkX's `write_adjlist` gives. */
const adjacencyList: Form = (table, { isNode, numbered, add }) => {
  const { file, sample } = table;
  const widths = new Set(sample.map(({ cells }) => cells.length));
  const isId = (cell: string) => isNode(canonical(cell)) || (numbered && isWhole(cell));
  const looksSo =
    widths.size > 2 && isDistinct(sample, 0) && sample.every(({ cells }) => cells.every(isId));
  if (!looksSo && !/adj(acency)?[ _.-]?list/i.test(basename(file))) return undefined;
  if (!headedColumns(sample[0].cells).includes(-1)) return undefined;
  for (const { cells, line } of table.rows()) {
    const [source, ...targets] = cells.map(canonical);
    for (const target of targets) add(source, target, line);
  }
  return [`${file}: each row is read as a node and its neighbours`];
};

/** The two columns of ids, and the names of all columns if the first row has them. */
function columnsOf(table: GraphTable, { isNode, numbered }: EdgeSink) {
  const [{ cells }, second] = table.sample;
  const couldBeNode = (name: string) => isNode(name) || isWhole(name);
  // R writes no heading over its row names.
  const isShort =
    second?.width === table.sample[0].width + 1 &&
    table.sample.slice(1).every(({ width }) => width === second.width);
  const names = isShort && isDistinct(table.sample, 0) ? ['', ...cells] : cells;
  const countsRows = table.sample.every(
    (row, place) => place === 0 || row.cells[0] === String(place),
  );
  if (names !== cells && !countsRows && !cells.map(canonical).some(couldBeNode))
    throw badLine(
      table.file,
      table.sample[0].line,
      'the header has a name fewer than the rows have cells; name every column',
    );
  const named = headedColumns(names);
  if (!named.includes(-1) && !named.every((column) => isNode(names[column])))
    return { columns: named, names, isGuess: names !== cells };
  if (cells[0] === '' && cells.length > 2) return { columns: [1, 2], names };
  const pair = cells.slice(0, 2).map(canonical);
  if (
    pair.some(couldBeNode) ||
    (!numbered && mentionedIn(table, new Set(pair), table.sample[0].line + 1).size > 0)
  )
    return { columns: [0, 1] };
  const below = table.sample.slice(1);
  const ofNodes = [...names.keys()].filter(
    (column) =>
      2 * below.filter((row) => isNode(canonical(row.cells[column] ?? ''))).length > below.length,
  );
  if (ofNodes.length === 2 && !numbered) return { columns: ofNodes, names, isGuess: true };
  const hasIndex =
    names.length > 2 &&
    (isRowName(names[0]) || /^(edge[ _.]?id|index)$/i.test(names[0])) &&
    isDistinct(table.sample, 0);
  return { columns: hasIndex ? [1, 2] : [0, 1], names, isGuess: true };
}

const edgeList: Form = (table, sink) => {
  const { file, sample } = table;
  const { columns, names, isGuess } = columnsOf(table, sink);
  const [first] = sample;
  let widest = 0;
  for (const { cells, line } of table.rows()) {
    const source = cells[columns[0]] ?? '';
    const target = cells[columns[1]] ?? '';
    if (
      names &&
      (line === first.line ||
        (source === first.cells[columns[0]] &&
          target === first.cells[columns[1]] &&
          !sink.isNode(source)))
    )
      continue;
    if (!source || !target)
      throw badLine(file, line, `an edge needs two nodes, not ${quoted(cells.join(' '))}`);
    sink.add(canonical(source), canonical(target), line);
    widest = Math.max(widest, cells.length);
  }
  const titleOf = (column: number) => (names?.[column] ? quoted(names[column]) : column + 1);
  const unused = [...Array(widest).keys()].filter(
    (column) => !columns.includes(column) && names?.[column] !== '',
  );
  const used = `${file}: edges run from column ${titleOf(columns[0])} to ${titleOf(columns[1])}`;
  return unused.length > 0
    ? noteOn(`${used}; not used`, unused.map(titleOf))
    : isGuess && (!sink.numbered || names !== first.cells)
      ? [`${used}, as line ${first.line} is taken as the header`]
      : [];
};

/** Gives notes for the user. */
export function scanEdges(table: GraphTable, sink: EdgeSink): string[] {
  for (const form of table.sample.length > 0
    ? [adjacencyMatrix, edgeIndex, adjacencyList, edgeList]
    : []) {
    const notes = form(table, sink);
    if (notes) return [...table.notes, ...notes];
  }
  return [];
}
