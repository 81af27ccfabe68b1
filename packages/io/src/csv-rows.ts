// The cells of a delimited text file, as people and spreadsheets save one.
import { badInput, messageOf } from '@lowbit/core';
import { CsvError, parse } from 'csv-parse/sync';

const maxColumns = 2 ** 16;
const linesToSniff = 100;

/** In the order of trust: a comma may also be a decimal mark, and a space may be inside a label. */
const separators = ['\t', ';', '|', ',', ' '];

export interface Row {
  /** Trimmed, and without empty ones at the end. */
  readonly cells: readonly string[];
  /** Where the row ends, from 1. */
  readonly line: number;
}

export interface Layout {
  readonly separator: string;
  /** The commonest number of cells in the first rows. */
  readonly columns: number;
  readonly firstRows: readonly Row[];
}

function scan(text: string, separator: string, visit: (row: Row) => void): void {
  parse(text, {
    delimiter: separator,
    record_delimiter: '\n',
    // With the space, as a spreadsheet's errors start with # too.
    comment: '# ',
    comment_no_infix: true,
    relax_column_count: true,
    relax_quotes: true,
    ltrim: separator !== '\t' && separator !== ' ',
    max_record_size: 32 * maxColumns,
    on_record(record: string[], { lines }) {
      const trimmed = record.map((cell) => cell.trim());
      const cells = separator === ' ' ? trimmed.filter(Boolean) : trimmed;
      while (cells.at(-1) === '') cells.pop();
      if (cells.length > 0) visit({ cells, line: lines });
      return null;
    },
  });
}

/** Visits each row that is neither blank nor a `#` comment. */
export function forEachRow(
  text: string,
  separator: string,
  file: string,
  visit: (row: Row) => void,
): void {
  try {
    scan(text, separator, visit);
  } catch (error) {
    throw error instanceof CsvError ? badInput(`${file}: ${messageOf(error)}`) : error;
  }
}

function layoutBy(text: string, separator: string): Layout & { agreeing: number } {
  const firstRows: Row[] = [];
  try {
    scan(text, separator, (row) => firstRows.push(row));
  } catch (error) {
    // The excerpt may end inside a quoted cell. Real faults show when the whole file is read.
    if (!(error instanceof CsvError)) throw error;
  }
  const counts = new Map<number, number>();
  for (const { cells } of firstRows) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  counts.delete(1);
  const [columns, agreeing] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { separator, columns, firstRows, agreeing };
}

/** Finds the separator that splits the first rows most evenly. */
export function layoutOf(text: string, file: string): Layout {
  const excerpt = text
    .slice(0, 2 ** 24)
    .split('\n', linesToSniff)
    .join('\n');
  const layouts = separators
    .filter((each) => excerpt.includes(each))
    .map((each) => layoutBy(excerpt, each));
  const most = Math.max(1, ...layouts.map(({ agreeing }) => agreeing));
  const layout = layouts.find(({ agreeing }) => 2 * agreeing > most);
  if (!layout) {
    throw badInput(
      `${file}: ${text.trim() ? 'not a table: it needs a column of labels and one or more of numbers' : 'it is empty'}`,
    );
  }
  if (layout.columns > maxColumns)
    throw badInput(`${file}: ${layout.columns} columns are past the limit of ${maxColumns}`);
  return layout;
}
