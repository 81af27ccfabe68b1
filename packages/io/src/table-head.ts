// Tells a table's titles and header from its rows.
import { badInput } from '@lowbit/core';
import {
  type DecimalMark,
  isMissingNumber,
  isNumber,
  markOf,
  numberOf,
  plainText,
  secondsOf,
} from './csv-numbers.ts';
import { type Layout, layoutOf, type Row, rowsOf } from './csv-rows.ts';
import type { TextSource } from './text.ts';
import { badLine, counted, noteOn, quoted } from './wording.ts';

const maxColumns = 2 ** 16;

export const labelNames = ['label', 'labels', 'class', 'target'];

export interface Table {
  readonly file: string;
  /** One for each column. All are empty without a header. */
  readonly names: readonly string[];
  readonly hasHeader: boolean;
  readonly mark: DecimalMark;
  /** The first rows of data. */
  readonly sample: readonly Row[];
  readonly notes: readonly string[];
  /** Every row of data. Each has the table's width. */
  rows(): Iterable<Row>;
}

export const titleOf = ({ names }: Table, column: number) =>
  `column ${names[column] ? quoted(names[column]) : column + 1}`;

const isValue = (cell: string) => isNumber(cell) || !Number.isNaN(secondsOf(cell));
const isWord = (cell = '') => !isValue(cell) && !isMissingNumber(cell);

/** Whether no two of these rows have the same cell in this column. */
export const isDistinct = (rows: readonly Row[], column: number) =>
  new Set(rows.map(({ cells }) => cells[column])).size === rows.length;

/** The rows above the data, and which of them, if any, has the columns' names. */
function headOf(
  { firstRows, columns, comment, separator, dialect }: Layout,
  known: readonly string[],
) {
  const all = [...Array(columns).keys()];
  const lower = firstRows.slice(firstRows.length >> 1).filter(({ width }) => width >= columns);
  const count = (column: number, test: (cell: string) => boolean) =>
    lower.filter(({ cells }) => test(cells[column] ?? '')).length;
  const numeric = all.filter(
    (column) => count(column, isValue) >= Math.max(1, count(column, isWord)),
  );
  const namesKnown = ({ cells }: Row) => cells.some((cell) => known.includes(cell.toLowerCase()));
  const hasNumber = ({ cells }: Row) => numeric.some((column) => isValue(cells[column] ?? ''));
  const wordsIn = ({ cells }: Row) => cells.filter(isWord).length;

  /** Whether a word of this row is also below it, in a row that is not the same header again. */
  const recurs = ({ cells, line }: Row) =>
    firstRows.some(
      (other) =>
        other.line > line &&
        cells.some((cell, column) => cell === other.cells[column] && isWord(cell)) &&
        (numeric.length > 0 ? hasNumber(other) : true) &&
        other.cells.join() !== cells.join(),
    );

  function isAbove(row: Row, index: number): boolean {
    const { cells, width } = row;
    if (width < columns || (cells.length === 1 && columns > 1 && !isValue(cells[0])))
      return isWord(cells[0]) && !recurs(row);
    const numbers = cells.filter(isNumber);
    // As pandas names columns that have no names.
    const counts = numbers.every((cell, place) => cell === String(place));
    if (index === 0 && counts && numbers.length > (cells[0] === '' ? 0 : 3) && !recurs(row))
      return true;
    // A row of units, for columns that have none.
    if (index > 0 && cells.length > 1 && cells.every((cell) => cell === '-')) return true;
    if (wordsIn(row) === 0 || recurs(row)) return false;
    // In a table of prose, a sentence beside a faulty label is still data.
    if (
      dialect &&
      !namesKnown(row) &&
      cells.some((cell) => /\s.*[.!?]$/.test(cell)) &&
      cells.length === columns &&
      numeric.length > 0
    )
      return false;
    if (namesKnown(row) || (firstRows.length === 1 && !hasNumber(row))) return true;
    const words = numeric.filter((column) => isWord(cells[column])).length;
    if (words > 0)
      return !hasNumber(row) || 2 * words >= numeric.filter((column) => cells[column]).length;
    // Words over words, with years or wavelengths over any numbers.
    const values = numbers.map((cell) => numberOf(cell, '.'));
    const rises = values.length > 2 && values.every((value, i) => i === 0 || value > values[i - 1]);
    const repeats = all.some((column) => isWord(cells[column]) && !isDistinct(lower, column));
    return index === 0 && repeats && (numeric.length === 0 || rises);
  }

  const above: Row[] = [];
  for (const [index, row] of firstRows.entries()) {
    // Under a header, a row with a number is data, however faulty.
    const isUnder = above.some(
      (other) => other.width >= columns && wordsIn(other) >= columns - 1 && !hasNumber(other),
    );
    if ((isUnder && hasNumber(row) && !namesKnown(row)) || !isAbove(row, index)) break;
    above.push(row);
  }
  const sample = firstRows.slice(above.length);
  // R writes no heading over its row names.
  const lacksFirst = (row: Row) =>
    row === above.at(-1) &&
    row.cells.length === columns - 1 &&
    (columns > 2 || namesKnown(row)) &&
    isDistinct(sample, 0) &&
    !sample.some(({ cells }) => markOf(cells[0]));
  const isWide = (row: Row) => row.width >= columns && row.cells.length >= Math.min(2, columns);
  const candidates = above.filter((row) => isWide(row) || lacksFirst(row));
  const rank = (row: Row) =>
    Number(namesKnown(row)) * columns + new Set(row.cells.filter(Boolean)).size;
  let header = candidates.sort((a, b) => rank(b) - rank(a) || b.line - a.line).at(0);
  if (!header && comment?.width === columns && wordsIn(comment) === columns)
    header = separator !== ' ' || namesKnown(comment) ? comment : undefined;
  return { above, header, sample };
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

/** `known` are names that show a row to be the header. */
export function openTable(
  source: TextSource,
  known: readonly string[],
  layout = layoutOf(source),
): Table {
  const { file } = source;
  const { columns, separator, dialect } = layout;
  if (columns > maxColumns)
    throw badInput(`${file}: ${columns} columns are past the limit of ${maxColumns}`);
  const { above, header, sample } = headOf(
    layout,
    known.map((name) => name.toLowerCase()),
  );
  if (sample.length === 0 && columns > 0) throw badInput(`${file}: it has a header but no rows`);
  const shift = header && header.width < columns ? 1 : 0;
  const names = Array.from({ length: columns }, (_, column) =>
    plainText(header?.cells[column - shift] ?? '').replace(/^#\s*(?=.)/, ''),
  );
  const start = above.at(-1)?.line ?? 0;
  const isHeaderAgain = ({ cells }: Row) =>
    header?.cells.every((name, column) => name === cells[column].replace('\ufeff', '')) &&
    cells.some(isWord);
  const isData = (row: Row) =>
    row.line > start && !(row.cells.length === header?.cells.length && isHeaderAgain(row));
  const skipped = above.filter((row) => row !== header);
  function* rows() {
    for (const row of rowsOf(source, separator, dialect)) {
      if (!isData(row)) continue;
      if (row.width < columns || row.cells.length > columns) {
        const found = row.width < columns ? row.width : row.cells.length;
        const advice =
          found > columns ? `; put quotes round a cell that holds a ${quoted(separator)}` : '';
        throw badLine(
          file,
          row.line,
          `the row has ${counted(found, 'value')}, but the table ${counted(columns, 'column')}${advice}`,
        );
      }
      yield row;
    }
  }
  // A quote that is never closed also leaves no rows.
  if (columns === 0 && [...rows()].length === 0) throw badInput(`${file}: it is empty`);
  return {
    file,
    names,
    hasHeader: header !== undefined,
    mark: decimalMarkOf(
      sample.flatMap(({ cells }) => cells.slice(0, 1024)),
      separator,
      file,
    ),
    sample: sample.filter(isData),
    notes: [
      ...noteOn(
        'Skipped above the rows',
        skipped.map(({ line, cells }) => `line ${line} (${quoted(cells[0])})`),
      ),
      ...(header?.cells.some(isNumber) ? [`Line ${header.line} is taken as the header`] : []),
    ],
    rows,
  };
}
