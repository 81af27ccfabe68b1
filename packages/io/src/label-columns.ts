// Which column of a graph's labels holds what, and whether the first row is a header.
import { badInput } from '@lowbit/core';
import { isMissing, isNumber } from './csv-numbers.ts';
import type { Row } from './csv-rows.ts';
import { canonical, type GraphTable, isWhole } from './graph-rows.ts';
import { isRowName } from './table-features.ts';
import { isDistinct } from './table-head.ts';
import { badLine, noteOn, quoted, some } from './wording.ts';

export const splitNames = ['none', 'train', 'val', 'test'] as const;

const splitWords = [
  /^(|none|unused|unlabell?ed|other|n\/?a|nan|null|-)$/i,
  /^train(ing)?$/i,
  /^(val|valid|validation|dev)$/i,
  /^test(ing)?$/i,
];

/** A place in `splitNames`, or -1. */
export const splitOf = (cell = '') => splitWords.findIndex((words) => words.test(cell));

const headings = {
  id: /^((node|vertex|paper)s?[ _.-]?(id|idx|index|name)?|id|idx|index|name)$/i,
  label: /^((.*[ _.-]|node)?(label|class|target)(es|s|[ _.-]?id)?|category|subject|y)$/i,
  split: /^(split|set|subset|mask|partition)$/i,
};

export const namesLabels = (cells: readonly string[]) =>
  cells.some((cell) => headings.label.test(cell));

/** Those of these names that are in the file of edges. */
export type InEdges = (names: ReadonlySet<string>) => ReadonlySet<string>;

/** Columns, or -1. */
export interface LabelColumns {
  header?: Row;
  id: number;
  label: number;
  split: number;
  /** In place of `split`, as in PyG: a column of true and false for each of `splitNames`. */
  masks: number[];
  /** No row may have more cells. */
  width: number;
  notes: string[];
}

/** `sure` by its words or by numbers below words; `likely` if nothing else in the files has its cells. */
function headerKind(table: GraphTable, inEdges: InEdges): 'sure' | 'likely' | undefined {
  const [{ cells, line }, ...below] = table.sample;
  if (cells[0] === '') return cells.some(isNumber) ? 'likely' : 'sure';
  if (
    cells.some(isNumber) ||
    cells.some((cell) => splitOf(cell) > 0 && !cells.some((other) => headings.id.test(other)))
  )
    return undefined;
  const isNamed = (cell: string) => Object.values(headings).some((heading) => heading.test(cell));
  const overNumbers = (cell: string, column: number) =>
    !isMissing(cell) &&
    below.length > 0 &&
    below.every((row) => isNumber(row.cells[column] ?? '') || isMissing(row.cells[column] ?? ''));
  if (cells.some(overNumbers) || (cells.length > 1 && cells.every(isNamed))) return 'sure';
  if (cells.length === 1 && isMissing(cells[0])) return undefined;
  for (const row of table.rows()) {
    const shared = cells.filter((cell, column) => row.line > line && cell === row.cells[column]);
    // The same row again is the header of a file that was appended.
    if (shared.length > 0 && (shared.length < cells.length || cells.length === 1)) return undefined;
  }
  if (cells.length > 1 && inEdges(new Set([canonical(cells[0])])).size > 0) return undefined;
  if (cells.some(isNamed)) return 'sure';
  return cells.length > 1 || !isDistinct(below, 0) ? 'likely' : undefined;
}

export function labelColumnsOf(table: GraphTable, inEdges: InEdges): LabelColumns {
  const { file, sample } = table;
  const kind = headerKind(table, inEdges);
  const [header, body] = kind ? [sample[0], sample.slice(1)] : [undefined, sample];
  const width = Math.max(...sample.map(({ cells }) => cells.length));
  const all = [...Array(width).keys()];
  const none = { header, id: -1, split: -1, masks: [], width };
  const notes =
    kind === 'likely'
      ? [
          `${file}: line ${sample[0].line} (${quoted(sample[0].cells.join(' '))}) is taken as the header`,
        ]
      : [];
  if (width === 1 && body.length >= 8 && isDistinct(body, 0))
    throw badInput(`${file}: it has one column, in which no two are alike, so it holds no classes`);
  if (width === 1) return { ...none, label: 0, notes };
  if (!header) {
    const hasNoIds =
      width === 2 &&
      body.every(({ cells }) => splitOf(cells[1]) >= 0) &&
      body.some(({ cells }) => splitOf(cells[1]) === 1);
    if (hasNoIds && !isDistinct(body, 0)) return { ...none, label: 0, split: 1, notes };
    return {
      ...none,
      id: 0,
      label: 1,
      split: 2,
      width: Infinity,
      notes: noteOn(
        `${file}: columns not used`,
        all.slice(3).map((column) => column + 1),
      ),
    };
  }

  // R writes no heading over its row names.
  const isShort =
    body.every((row) => row.width === header.width + 1) &&
    isDistinct(body, 0) &&
    (!header.cells.some((name) => headings.id.test(name)) ||
      body.every(({ cells }, row) => cells[0] === String(row + 1))) &&
    !body.every(
      ({ cells }) =>
        splitOf(cells.at(-1)) >= 0 && !header.cells.some((name) => headings.split.test(name)),
    );
  const names = all.map((column) => header.cells[column - Number(isShort)] ?? '');
  const find = (heading: RegExp) => names.findIndex((name) => heading.test(name));
  const masks = ['none', 'train', 'val(id|idation)?', 'test'].map((name) =>
    find(new RegExp(`^${name}[ _.-]?mask$`, 'i')),
  );
  const holdsSplits = (column: number) =>
    column > 0 &&
    !headings.label.test(names[column]) &&
    body.every(({ cells }) => splitOf(cells[column]) >= 0) &&
    body.some(({ cells }) => splitOf(cells[column]) > 0);
  const split = find(headings.split) >= 0 ? find(headings.split) : all.findIndex(holdsSplits);
  const free = all.filter(
    (column) =>
      column < header.width + Number(isShort) &&
      column !== split &&
      !masks.includes(column) &&
      body.some(({ cells }) => cells[column]),
  );
  const isId = (column: number) => headings.id.test(names[column]) || isRowName(names[column]);

  // Gephi's Label is a node's name. A column in which no two are alike holds no classes.
  const others = free.filter(
    (column) =>
      !isId(column) &&
      (column > 0 || headings.label.test(names[0]) || free.length === 1 || !isDistinct(body, 0)),
  );
  const repeating = others.filter((column) => !isDistinct(body, column));
  const varying = repeating.filter((column) =>
    body.some(({ cells }) => cells[column] !== body[0].cells[column]),
  );
  const isNamed = (column: number) => headings.label.test(names[column]);
  const choices =
    [
      repeating.filter(isNamed),
      body.length < 8 ? others.filter(isNamed) : [],
      varying,
      repeating,
      others,
      free.slice(1).filter((column) => /name/i.test(names[column])),
    ].find(({ length }) => length > 0) ?? [];
  if (choices.length === 0)
    throw badLine(
      file,
      header.line,
      `the header names ${split >= 0 ? 'a split, but ' : ''}no column of labels`,
    );
  const plain = choices.filter((column) => /^(label|class)$/i.test(names[column]));
  const [label] = plain.length > 0 ? plain : choices;
  if (choices.length > 1 && !isNamed(label))
    throw badLine(
      file,
      header.line,
      `any of ${some(choices.map((column) => quoted(names[column])))} may hold the labels; name one label`,
    );

  const rest = free.filter((column) => column !== label);
  let ids = rest.filter(
    (column) => isId(column) || (column === 0 && label > 0) || isDistinct(body, column),
  );
  if (ids.length > 1) {
    // Such as a data frame's index beside the nodes' names: the ids are those that the edges use.
    const cellsOf = (column: number) => body.map(({ cells }) => canonical(cells[column] ?? ''));
    const used = inEdges(new Set(ids.flatMap(cellsOf)));
    const share = (column: number) => cellsOf(column).filter((id) => used.has(id)).length;
    const trust = (column: number) =>
      headings.id.test(names[column]) ? 2 : Number(!isRowName(names[column]));
    const isCount = (column: number) => cellsOf(column).every(isWhole);
    const best = Math.max(...ids.map(share));
    ids = ids
      .filter((column) => 2 * share(column) >= best && (share(column) === best || isCount(column)))
      .sort((a, b) => trust(b) - trust(a));
  }
  const id = ids.at(0) ?? -1;
  const unused = rest.filter((column) => column !== id && (names[column] || column > 0));
  const what = `${file}: ${id < 0 ? 'the' : `ids are in column ${id + 1} and`} labels in ${quoted(names[label])}; not used`;
  return {
    header,
    id,
    label,
    split,
    masks,
    width: Math.max(header.width + Number(isShort), split + 1),
    notes: [
      ...notes,
      ...noteOn(
        what,
        unused.map((column) => (names[column] ? quoted(names[column]) : column + 1)),
      ),
    ],
  };
}
