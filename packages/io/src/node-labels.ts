// A file with a row for each node: its id, its label, and the split that it belongs to.
import { badInput } from '@lowbit/core';
import type { Row } from './csv-rows.ts';
import {
  badLine,
  canonical,
  forEachGraphRow,
  isWhole,
  quoted,
  refuseFailedFormula,
} from './graph-rows.ts';

export const splitNames = ['none', 'train', 'val', 'test'] as const;

export interface NodeLabel {
  /** Undefined for a node without one. */
  readonly label?: string;
  /** A place in `splitNames`. */
  readonly split: number;
  readonly line: number;
}

const splitWords = [
  /^(|none|unused|unlabell?ed|other|n\/?a|nan|null|-)$/i,
  /^train(ing)?$/i,
  /^(val|valid|validation|dev)$/i,
  /^test(ing)?$/i,
];
const missing = /^(|#?n\/?a|nan|null|none|\?|-)$/i;
const headings = {
  id: /^((node|vertex|paper)s?[ _.-]?(id|idx|index|name)?|id|idx|index|name)$/i,
  label: /^((node[ _.-]?)?(label|class)(es|s|[ _.-]?id)?|category|target|subject|y)$/i,
  split: /^(split|set|subset|mask|partition)$/i,
};

const splitOf = (cell: string) => splitWords.findIndex((words) => words.test(cell));

/** The columns, or -1, by a header's names and otherwise in the order id, label, split. */
function columnsOf([{ cells }, second]: Row[]) {
  const [id, label, split] = Object.values(headings).map((heading) =>
    cells.findIndex((cell) => heading.test(cell)),
  );
  const textAboveNumbers = second?.cells.some(
    (cell, column) => column < 2 && isWhole(cell) && Number.isNaN(Number(cells[column])),
  );
  const header =
    id >= 0 || label >= 0 || (textAboveNumbers && !cells.some((cell) => isWhole(canonical(cell))));
  if (label >= 0)
    return { header, id: id >= 0 ? id : label > 0 && split !== 0 ? 0 : -1, label, split };
  if (Math.max(cells.length, second?.cells.length ?? 0) === 1) {
    return { header, id: -1, label: 0, split: -1 };
  }
  const first = Math.max(id, 0);
  return { header, id: first, label: first + 1, split: split >= 0 ? split : first + 2 };
}

/** By id, in the file's order. Without a column of ids, the rows are nodes 0, 1, 2 and so on. */
export function parseNodeLabels(text: string, file: string, maxNodes: number) {
  const rows: Row[] = [];
  forEachGraphRow(text, file, (row) => {
    if (rows.push(row) > maxNodes) throw badLine(file, row.line, `more than ${maxNodes} nodes`);
  });
  if (rows.length === 0) throw badInput(`${file}: it is empty`);
  const columns = columnsOf(rows);
  if (columns.label === columns.split)
    throw badLine(file, rows[0].line, 'the header names a split, but no column of labels');
  const body = columns.header ? rows.slice(1) : rows;
  const labels = body.map(({ cells }) => canonical(cells[columns.label] ?? ''));
  // -1 marks a node without a label, unless the classes are -1 and 1.
  const signed = labels.every((label) => label === '1' || label === '-1');
  const nodes = new Map<string, NodeLabel>();
  body.forEach(({ cells, line }, index) => {
    const id = columns.id < 0 ? String(index) : canonical(cells[columns.id] ?? '');
    const split = splitOf(cells[columns.split] ?? '');
    if (id === '') throw badLine(file, line, 'the node has no id');
    if (split < 0) {
      const given = quoted(cells[columns.split]);
      throw badLine(file, line, `the split must be train, val, test or none, not ${given}`);
    }
    const unlabelled = missing.test(labels[index]) || (labels[index] === '-1' && !signed);
    const label = unlabelled ? undefined : labels[index];
    for (const cell of [id, label ?? '']) refuseFailedFormula(cell, file, line);
    const earlier = nodes.get(id);
    if (!earlier) nodes.set(id, { label, split, line });
    else if (earlier.label !== label || earlier.split !== split) {
      throw badLine(file, line, `node ${quoted(id)} differs from its row in line ${earlier.line}`);
    }
  });
  refuseStrayText(nodes, file);
  return nodes;
}

/** One word among many numbered classes is a damaged line, not a class. */
function refuseStrayText(nodes: ReadonlyMap<string, NodeLabel>, file: string): void {
  const labelled = [...nodes.values()].filter(({ label }) => label !== undefined);
  const words = labelled.filter(({ label }) => Number.isNaN(Number(label)));
  if (words.length === 1 && labelled.length > 4) {
    const [{ label = '', line }] = words;
    throw badLine(file, line, `the label ${quoted(label)} is not a number, as all others are`);
  }
}
