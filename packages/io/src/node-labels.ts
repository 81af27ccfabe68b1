// A file with a row for each node: its id, its label, and the split that it belongs to.
import { badInput } from '@lowbit/core';
import { isMissing, isNumber } from './csv-numbers.ts';
import type { Row } from './csv-rows.ts';
import { canonical, openGraphTable, refuseFailedFormula } from './graph-rows.ts';
import {
  type InEdges,
  type LabelColumns,
  labelColumnsOf,
  namesLabels,
  splitOf,
} from './label-columns.ts';
import type { TextSource } from './text.ts';
import { badLine, counted, quoted } from './wording.ts';

export interface NodeLabel {
  /** Undefined for a node without one. */
  label?: string;
  /** A place in `splitNames`. */
  readonly split: number;
  readonly line: number;
}

export interface NodeLabels {
  readonly file: string;
  /** By id, in the file's order. */
  readonly nodes: ReadonlyMap<string, NodeLabel>;
  readonly notes: readonly string[];
}

function splitIn({ cells, line }: Row, { split, masks }: LabelColumns, file: string): number {
  const marked = masks.flatMap((column, place) => {
    const cell = canonical(cells[column] ?? '');
    if (/^(|0|false)$/i.test(cell)) return [];
    if (/^(1|true)$/i.test(cell)) return [place];
    throw badLine(file, line, `a mask must be true, false, 1 or 0, not ${quoted(cell)}`);
  });
  if (marked.length > 1) throw badLine(file, line, 'the node is in more than one split');
  const place = marked.at(0) ?? splitOf(cells[split]);
  if (place >= 0) return place;
  throw badLine(
    file,
    line,
    `the split must be train, val, test or none, not ${quoted(cells[split])}`,
  );
}

/** Among numbered classes, one word is a damaged line, and a fraction is no class. */
function refuseStrays(labelled: readonly NodeLabel[], file: string): void {
  const words = labelled.filter(({ label = '' }) => !isNumber(label));
  if (words.length === 1 && labelled.length > 4) {
    const [{ label = '', line }] = words;
    throw badLine(file, line, `the label ${quoted(label)} is not a number, as all others are`);
  }
  const fraction = words.length === 0 && labelled.find(({ label = '' }) => /[.,]|e-/i.test(label));
  if (fraction && 2 * new Set(labelled.map(({ label }) => label)).size > labelled.length)
    throw badLine(
      file,
      fraction.line,
      `the label ${quoted(fraction.label ?? '')} is a fraction, not a class`,
    );
}

/** Takes the label from nodes whose label means none. */
function clearMissing(rows: readonly NodeLabel[], file: string): string[] {
  // -1 marks a node without a label, unless the classes are -1 and 1.
  const isSigned = rows.every(
    ({ label = '' }) => label === '1' || label === '-1' || isMissing(label),
  );
  const missing = rows.filter(
    ({ label = '' }) =>
      isMissing(label) || /^(n\/?a|nan|null|none|-)$/i.test(label) || (label === '-1' && !isSigned),
  );
  const note = missing
    .slice(0, 1)
    .map(
      ({ label = '', line }) =>
        `${file}: no label for ${counted(missing.length, 'node')}, such as ${quoted(label)} in line ${line}`,
    );
  for (const row of missing) row.label = undefined;
  return note;
}

/** Without a column of ids, the rows are the nodes from 0, or from 1 if the edges count so. */
export function parseNodeLabels(
  source: TextSource,
  inEdges: InEdges,
  maxNodes: number,
): NodeLabels {
  const table = openGraphTable(source, namesLabels);
  const { file } = table;
  if (table.sample.length === 0) throw badInput(`${file}: it is empty`);
  const columns = labelColumnsOf(table, inEdges);
  const { header } = columns;
  const notes = [...table.notes, ...columns.notes];
  const spellings = new Map<string, string>();
  let nodes = new Map<string, NodeLabel>();
  for (const row of table.rows()) {
    const { cells, line } = row;
    if (cells.length === header?.cells.length && cells.every((cell, i) => cell === header.cells[i]))
      continue;
    if (cells.length > columns.width)
      throw badLine(
        file,
        line,
        `the row has ${cells.length} values, but the table ${counted(columns.width, 'column')}; put quotes round a label that holds the separator`,
      );
    const id = columns.id < 0 ? String(nodes.size) : canonical(cells[columns.id] ?? '');
    const spelling = cells[columns.label] ?? '';
    const label = spellings.get(spelling) ?? canonical(spelling);
    spellings.set(spelling, label);
    if (id === '') throw badLine(file, line, 'the node has no id');
    for (const cell of isMissing(label) ? [id] : [id, label]) refuseFailedFormula(cell, file, line);
    const split = splitIn(row, columns, file);
    const earlier = nodes.get(id);
    if (!earlier) nodes.set(id, { label, split, line });
    else if (earlier.label !== label || earlier.split !== split)
      throw badLine(file, line, `node ${quoted(id)} differs from its row in line ${earlier.line}`);
    if (nodes.size > maxNodes) throw badLine(file, line, `more than ${maxNodes} nodes`);
  }
  const rows = [...nodes.values()];
  if (columns.id < 0) {
    const step = rows.length > 1 ? Math.min(2, rows[1].line - rows[0].line) : 1;
    const gap = rows.find(({ line }, row) => row > 0 && line !== rows[row - 1].line + step);
    if (gap)
      throw badLine(
        file,
        gap.line - 1,
        'with no column of ids, an empty line may or may not be a node; write NA for one, or remove it',
      );
    const used = inEdges(new Set(['0', String(rows.length)]));
    const first = Number(!used.has('0') && used.has(String(rows.length)));
    if (first) nodes = new Map(rows.map((row, place) => [String(place + 1), row]));
    notes.push(
      `${file}: it has no ids, so its rows from line ${rows[0]?.line ?? 1} are nodes ${first} to ${rows.length - 1 + first}`,
    );
  }
  notes.push(...clearMissing(rows, file));
  refuseStrays(
    rows.filter(({ label }) => label !== undefined),
    file,
  );
  return { file, nodes, notes };
}
