// The cells of a delimited text file, as people and spreadsheets save one.
import { badInput, LowbitError } from '@lowbit/core';
import { CsvError, parse } from 'csv-parse/sync';
import { isNumber } from './csv-numbers.ts';
import { firstLines, sourceOf, type TextSource } from './text.ts';
import { badLine } from './wording.ts';

const linesToSniff = 200;
const maxQuotedLength = 2 ** 21;

/** In the order of trust. A space stands for any run of white space. */
const separators = ['\t', ';', ',', '|', ' '];

export interface Row {
  /** Trimmed, and without empty ones at the end. */
  readonly cells: readonly string[];
  /** The number of cells, with those empty ones. */
  readonly width: number;
  /** Where the row ends, from 1. */
  readonly line: number;
}

/** For cells of prose, which may start with `#` or with a quotation mark. */
export interface Dialect {
  /** Whether lines that start with `# ` are left out. Default true. */
  readonly comments?: boolean;
  /** Whether quotes enclose cells, or else are plain characters. Default true. */
  readonly quotes?: boolean;
}

export interface Layout {
  readonly separator: string;
  readonly dialect?: Dialect;
  /** Of the first rows that have the commonest width. 0 for a file with no rows. */
  readonly columns: number;
  readonly firstRows: readonly Row[];
  /** The last comment above the rows, split like them. NumPy writes a header so. */
  readonly comment?: Row;
}

/** With the space, as a spreadsheet's errors start with # too. Then Excel's own line, and Markdown's. */
const commentLines = /^(?:# .*|#|"?sep=.{0,8}|```\w*)$/gm;

function rowOf(record: string[], separator: string, line: number): Row {
  for (let i = 0; i < record.length; i++) record[i] = record[i].trim();
  const cells = separator === ' ' ? record.filter(Boolean) : record;
  const width = cells.length;
  while (cells[cells.length - 1] === '') cells.pop();
  return { cells, width, line };
}

/** The whole rows of `text`, which follows `before` lines, and whether it ends inside quotes. */
function quotedRows(text: string, separator: string, before: number, file: string) {
  const rows: Row[] = [];
  try {
    parse(text, {
      delimiter: separator === ' ' ? [' ', '\t'] : separator,
      record_delimiter: '\n',
      relax_column_count: true,
      relax_quotes: true,
      ltrim: separator !== '\t' && separator !== ' ',
      on_record(record: string[], { lines }) {
        // White space after the closing quote leaves the quotes in the cell.
        const cells = record.map((cell) => /^"([^"]*)"\s+$/.exec(cell)?.[1] ?? cell);
        rows.push(rowOf(cells, separator, before + lines));
        return null;
      },
    });
    return { rows, isOpen: false };
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    if (error.code === 'CSV_QUOTE_NOT_CLOSED') return { rows, isOpen: true };
    throw badLine(file, (rows.at(-1)?.line ?? before) + 1, 'its quotes are not valid CSV');
  }
}

/** Each row that is neither blank nor a `#` comment. */
export function* rowsOf(
  source: TextSource,
  separator: string,
  { comments = true, quotes = true }: Dialect = {},
): Generator<Row> {
  let [line, open] = [0, ''];
  const unclosed = () => badLine(source.file, line + 1, 'a quote is opened and not closed');
  for (const piece of source.pieces()) {
    const text = open + (comments && /[#=`]/.test(piece) ? piece.replace(commentLines, '') : piece);
    if (quotes && text.includes('"')) {
      const { rows, isOpen } = quotedRows(text, separator, line, source.file);
      const done = (rows.at(-1)?.line ?? line) - line;
      const lines = text.split('\n');
      open = isOpen ? lines.slice(done).join('\n') : '';
      line += isOpen ? done : lines.length - 1;
      for (const row of rows) if (row.cells.length > 0) yield row;
      if (open.length > maxQuotedLength) throw unclosed();
      continue;
    }
    // Without quotes a plain split is right, and many times faster.
    for (let start = 0; start < text.length;) {
      const end = text.indexOf('\n', start) + 1 || text.length + 1;
      const record = text.slice(start, end - 1).split(separator === ' ' ? /[ \t]+/ : separator);
      const row = rowOf(record, separator, ++line);
      if (row.cells.length > 0) yield row;
      start = end;
    }
  }
  if (open) throw unclosed();
}

function layoutBy(excerpt: string, separator: string, dialect?: Dialect) {
  const firstRows: Row[] = [];
  try {
    for (const row of rowsOf(sourceOf(excerpt, ''), separator, dialect)) firstRows.push(row);
  } catch (error) {
    // The excerpt may end inside a quoted cell. Real faults show when the whole file is read.
    if (!(error instanceof LowbitError)) throw error;
  }
  const counts = new Map<number, number>();
  for (const { width } of firstRows) counts.set(width, (counts.get(width) ?? 0) + 1);
  const single = counts.get(1) ?? 0;
  counts.delete(1);
  const [width, agreeing] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  const usual = firstRows.filter((row) => row.width === width);
  const numbers = firstRows.flatMap(({ cells }) => cells.slice(0, 32).filter(isNumber));
  return {
    separator,
    dialect,
    firstRows,
    width,
    agreeing,
    columns: Math.max(0, ...usual.map(({ cells }) => cells.length)),
    split: firstRows.length - single,
    isEven: agreeing === firstRows.length,
    digits: numbers.join('').replace(/\D/g, '').length,
    hasNumbers: numbers.length > firstRows.length,
  };
}

/**
 * A comma may be a decimal mark, and any separator may be inside a label. The true one splits most
 * rows, splits them evenly, and leaves numbers whole.
 */
function likeliest(layouts: ReturnType<typeof layoutBy>[]) {
  const most = Math.max(...layouts.map(({ split }) => split));
  let pool = layouts.filter(({ split }) => 2 * split > most);
  if (pool.some(({ isEven, separator }) => isEven && separator !== ' '))
    pool = pool.filter(({ isEven }) => isEven);
  if (pool.length === 0 || (pool[0].separator === '\t' && pool[0].isEven)) return pool.at(0);
  return pool.reduce((best, next) =>
    next.digits > best.digits && (next.separator !== ' ' || next.hasNumbers) ? next : best,
  );
}

function excerptOf(source: TextSource): string {
  const excerpt = firstLines(source, linesToSniff);
  if (excerpt.includes('\0')) throw badInput(`${source.file}: not text: it has NUL characters`);
  return excerpt;
}

/**
 * Spreadsheets quote a cell that holds a quotation mark, and double the mark. Tab-separated corpora
 * such as GLUE's quote nothing, and there a cell may start with a mark that never closes.
 */
function hasPlainQuotes(source: TextSource, columns: number): boolean {
  let [isEven, isPlain] = [false, false];
  for (const { cells, width } of rowsOf(source, '\t', { comments: false, quotes: false })) {
    // A quoted cell holds the separator or a line end. Titles may be narrower.
    if (width > columns || (isEven && width < columns)) return false;
    isEven ||= width === columns;
    isPlain ||= cells.some((cell) => cell.includes('"') && !isQuotedCell(cell));
  }
  return isPlain;
}

const isQuotedCell = (cell: string) =>
  /^".*"$/s.test(cell) && !cell.slice(1, -1).replaceAll('""', '').includes('"');

/** For a table whose cells are sentences: the separator that splits most rows alike, never a space. */
export function proseLayoutOf(source: TextSource): Layout {
  const excerpt = excerptOf(source);
  const layouts = separators
    .filter((separator) => separator !== ' ')
    .map((separator) => {
      const plain = layoutBy(excerpt, separator, { comments: false, quotes: false });
      const isPlain =
        separator === '\t' && plain.columns > 1 && hasPlainQuotes(source, plain.width);
      return isPlain ? plain : layoutBy(excerpt, separator, { comments: false });
    });
  const share = ({ agreeing, firstRows }: (typeof layouts)[number]) =>
    agreeing / Math.max(1, firstRows.length);
  const best = layouts.reduce((best, next) => (share(next) > share(best) ? next : best));
  if (share(best) >= 0.5) return best;
  const { separator, dialect, firstRows } = layoutBy(excerpt, '\0', { comments: false });
  return { separator, dialect, firstRows, columns: Math.min(1, firstRows.length) };
}

export function layoutOf(source: TextSource): Layout {
  const excerpt = excerptOf(source);
  const present = separators.filter((each) => excerpt.includes(each));
  const best = likeliest(present.map((each) => layoutBy(excerpt, each)));
  // Only a title or a header has the separator, or nothing does.
  const isList = !best || 4 * best.split < best.firstRows.length;
  const { separator, firstRows, columns } = isList ? layoutBy(excerpt, '\0') : best;
  const above = excerpt.split('\n', (firstRows.at(0)?.line ?? 1) - 1);
  const index = above.findLastIndex((text) => text.startsWith('# '));
  const names = above[index]?.slice(2).split(separator === ' ' ? /\s+/ : separator);
  return {
    separator,
    firstRows,
    columns: isList ? Math.min(1, firstRows.length) : columns,
    comment: names && rowOf(names, separator, index + 1),
  };
}
