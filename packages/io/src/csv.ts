// A table of numbers with one column of labels.
import { badInput } from '@lowbit/core';
import { type DecimalMark, isNumber, markOf, numberOf } from './csv-numbers.ts';
import { forEachRow, type Layout, layoutOf, type Row } from './csv-rows.ts';
import { type Labelled, numberClasses } from './labelled.ts';

const labelNames = ['label', 'labels', 'class', 'target'];
const advice = 'if another column holds the labels, name it with --set label=NAME';

const quoted = (text: string) => JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);

/** The side of a square picture of at least 8 by 8 with so many pixels. */
function sideOf(pixels: number): number | undefined {
  const side = Math.sqrt(pixels);
  return Number.isInteger(side) && side >= 8 ? side : undefined;
}

/** Splits the first rows into titles, a header if there is one, and data. */
function headOf({ firstRows, columns }: Layout, file: string) {
  const numbersIn = ({ cells }: Row) => cells.filter(isNumber).length;
  const first = firstRows.findIndex(
    (row) => row.cells.length >= columns && 2 * numbersIn(row) >= columns - 1,
  );
  if (first < 0)
    throw badInput(
      `${file}: found no rows of numbers; all columns but the labels must hold numbers`,
    );
  const { cells } = firstRows[first];
  // A header may be the columns' numbers, as pandas writes them, or numbers and the labels' name.
  const counts =
    columns > 3 && cells.filter(isNumber).every((cell, index) => cell === String(index));
  const namesLabels = cells.some((cell) => labelNames.includes(cell.toLowerCase()));
  const before = firstRows.slice(0, first);
  // A row that shares a label with the rows of numbers is a faulty one of them.
  const isFaulty = (row: Row) =>
    firstRows
      .slice(first)
      .some(
        (other) =>
          numbersIn(other) > 0 &&
          row.cells.some((cell, column) => !isNumber(cell) && cell === other.cells[column]),
      );
  const above = before.findLast((row) => row.cells.length >= columns && !isFaulty(row));
  const header = above ?? (counts || namesLabels ? firstRows[first] : undefined);
  const start =
    (header ?? before.findLast((row) => row.cells.length < columns && !isNumber(row.cells[0])))
      ?.line ?? 0;
  return { header: header?.cells, start, rows: firstRows.filter(({ line }) => line > start) };
}

function labelColumnOf(
  names: readonly string[],
  rows: readonly Row[],
  file: string,
  wanted?: string,
): number {
  const named = (name: string) =>
    names.findIndex((other) => other.toLowerCase() === name.toLowerCase());
  if (wanted !== undefined) {
    const column = named(wanted) >= 0 ? named(wanted) : Number(wanted) - 1;
    if (column in names) return column;
    throw badInput(
      `${file}: no column ${quoted(wanted)}; give a name from its header, or a number from 1 to ${names.length}`,
    );
  }
  const isText = (column: number) =>
    2 * rows.filter(({ cells }) => cells[column] && !isNumber(cells[column])).length > rows.length;
  const text = [...names.keys()].findLast(isText) ?? -1;
  // Tables of digits and clothes have the label first.
  const fallback = sideOf(names.length - 1) && names.length > 65 ? 0 : names.length - 1;
  const outcome = named('x') < 0 ? named('y') : -1;
  return [...labelNames.map(named), text, outcome].find((column) => column >= 0) ?? fallback;
}

function decimalMarkOf(cells: readonly string[], separator: string, file: string): DecimalMark {
  const marks = cells.map(markOf);
  const count = (mark: DecimalMark) => marks.filter((each) => each === mark).length;
  if (count(',') > count('.')) return ',';
  const unclear =
    count('.') === 0 && cells.find((cell) => /^[^,]*,[^,]*$/.test(cell) && isNumber(cell));
  if (!unclear || separator === ',') return '.';
  if (separator === ';') return ',';
  throw badInput(
    `${file}: the comma in ${quoted(unclear)} may mark decimals or thousands; write numbers with a point`,
  );
}

/**
 * The labels are in the column `label`, by name or by number from 1. By default they are the column
 * with a name such as `label`, or the one of text, or the last. `file` starts every error message.
 */
export function parseTable(text: string, file: string, label?: string): Labelled {
  const layout = layoutOf(text, file);
  const { header, start, rows } = headOf(layout, file);
  const names = header ?? new Array<string>(layout.columns).fill('');
  const titleOf = (column: number) =>
    `column ${names[column] ? quoted(names[column]) : column + 1}`;
  const labelColumn = labelColumnOf(names, rows, file, label);
  // Under a header, a column with no name or the name `id` numbers the rows.
  const columns = [...names.keys()].filter(
    (column) => column !== labelColumn && !(header && /^(id)?$/i.test(names[column])),
  );
  if (columns.length === 0)
    throw badInput(`${file}: it has no column of numbers besides the labels`);
  const mark = decimalMarkOf(
    rows.flatMap(({ cells }) => columns.map((column) => cells[column] ?? '')),
    layout.separator,
    file,
  );
  const samples: Float32Array[] = [];
  const labels: string[] = [];
  forEachRow(text, layout.separator, file, ({ cells, line }) => {
    if (line <= start || header?.every((name, column) => name === cells[column])) return;
    const refuse = (fault: string) => badInput(`${file}:${line}: ${fault}`);
    if (cells.length !== names.length)
      throw refuse(`the row has ${cells.length} values, but the table ${names.length} columns`);
    const sample = new Float32Array(columns.length);
    columns.forEach((column, index) => {
      const cell = cells[column];
      sample[index] = numberOf(cell, mark);
      if (Number.isFinite(sample[index])) return;
      const fault = Number.isNaN(sample[index])
        ? `not a number with a decimal ${mark === '.' ? 'point' : 'comma'}`
        : 'too large for f32';
      throw refuse(
        `${titleOf(column)} is ${cell ? `${quoted(cell)}, which is ${fault}` : 'empty'}`,
      );
    });
    const name = cells[labelColumn];
    const number = numberOf(name, mark);
    if (name === '') throw refuse(`the label in ${titleOf(labelColumn)} is empty`);
    if (number % 1)
      throw refuse(
        `the label ${quoted(name)} in ${titleOf(labelColumn)} is a fraction, not a class; ${advice}`,
      );
    labels.push(Number.isNaN(number) ? name.normalize() : String(number));
    samples.push(sample);
  });
  if (samples.length === 0) throw badInput(`${file}: it has a header but no rows`);
  const values = new Float32Array(samples.length * columns.length);
  samples.forEach((sample, row) => values.set(sample, row * columns.length));
  const side =
    values.every((value) => Number.isInteger(value) && value >= 0 && value < 256) &&
    sideOf(columns.length);
  return {
    values,
    features: columns.length,
    image: side ? [side, side, 1] : undefined,
    ...numberClasses(labels, `${file}: ${titleOf(labelColumn)}`),
    origin: titleOf(labelColumn),
    testCount: 0,
  };
}
