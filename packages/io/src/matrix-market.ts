// Real matrices in the Matrix Market exchange format.
import { badInput } from '@lowbit/core';
import { withPoint } from './csv-numbers.ts';
import { firstLines, type TextSource } from './text.ts';
import { badLine, quoted } from './wording.ts';

const startOf = (source: TextSource) => firstLines(source, 8).slice(0, 4096).toLowerCase();

export const isMatrixMarket = (source: TextSource) =>
  /^\s*%+\s*matrixmarket/.test(startOf(source)) || /\.mtx(\.gz)?$/i.test(source.file);

/** Visits each line with its number, from 1. */
function forEachLine(source: TextSource, visit: (content: string, line: number) => void): void {
  let line = 0;
  for (const piece of source.pieces()) {
    for (let start = 0; start < piece.length;) {
      const end = piece.indexOf('\n', start) + 1 || piece.length;
      visit(piece.slice(start, end), ++line);
      start = end;
    }
  }
}

/** Takes an entry, with indices from 0. */
type EntrySink = (row: number, column: number, value: number) => void;

const banner =
  /^\s*%+\s*MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+(general|symmetric|skew-symmetric)\b/i;

/** `start` gets the size, and gives what takes the entries. A symmetric matrix comes out whole. */
export function scanMatrixMarket(
  source: TextSource,
  start: (rows: number, cols: number, line: number) => EntrySink,
): void {
  const { file } = source;
  const [, format, field, symmetry] = banner.exec(startOf(source)) ?? [];
  if (!format) {
    const example = '%%MatrixMarket matrix coordinate real general';
    throw badLine(file, 1, `expected the banner of a real matrix, such as "${example}"`);
  }
  const sparse = format === 'coordinate';
  const mirror = { symmetric: 1, 'skew-symmetric': -1 }[symmetry] ?? 0;
  const firstRowOf = (column: number) => (mirror === 0 ? 0 : column + Number(mirror < 0));
  let put: EntrySink | undefined;
  let [rows, cols, expected, count, row, column, lastLine] = [0, 0, 0, 0, firstRowOf(0), 0, 1];

  function whole(cell: string, name: string, min: number, max: number): number {
    const value = withPoint.test(cell) ? Number(cell) : NaN;
    if (Number.isInteger(value) && value >= min && value <= max) return value;
    throw badLine(file, lastLine, `${name} must be from ${min} to ${max}, not ${quoted(cell)}`);
  }

  function readSize(cells: string[]): EntrySink {
    if (cells.length !== (sparse ? 3 : 2)) {
      throw badLine(file, lastLine, `expected the size: rows, columns${sparse ? ', entries' : ''}`);
    }
    rows = whole(cells[0], 'the number of rows', 1, 2 ** 31);
    cols = whole(cells[1], 'the number of columns', 1, 2 ** 31);
    if (mirror !== 0 && rows !== cols) throw badLine(file, lastLine, `${symmetry}, but not square`);
    if (sparse) expected = whole(cells[2], 'the number of entries', 0, 2 ** 31);
    else expected = mirror === 0 ? rows * cols : (rows * (rows + mirror)) / 2;
    return start(rows, cols, lastLine);
  }

  const width = (sparse ? 2 : 0) + Number(field !== 'pattern');
  forEachLine(source, (content, line) => {
    const trimmed = content.trim();
    if (trimmed === '' || trimmed[0] === '%' || trimmed[0] === '#') return;
    const cells = trimmed.split(/\s+/);
    lastLine = line;
    if (!put) return void (put = readSize(cells));
    if (++count > expected) throw badLine(file, line, `more than the ${expected} stated entries`);
    if (cells.length !== width) {
      throw badLine(file, line, `expected ${width} numbers, not ${quoted(trimmed)}`);
    }
    if (sparse) {
      row = whole(cells[0], 'the row', 1, rows) - 1;
      column = whole(cells[1], 'the column', 1, cols) - 1;
    }
    const cell = field === 'pattern' ? '1' : cells[width - 1];
    const value = Number(cell);
    if (!withPoint.test(cell) || !Number.isFinite(Math.fround(value))) {
      throw badLine(file, line, `${quoted(cell)} is not a finite number`);
    }
    put(row, column, value);
    if (mirror !== 0 && row !== column) put(column, row, mirror * value);
    if (!sparse && ++row === rows) row = firstRowOf(++column);
  });
  if (!put) throw badInput(`${file}: it ends before the size of the matrix`);
  if (count < expected) {
    throw badLine(file, lastLine, `it ends after ${count} of the ${expected} stated entries`);
  }
}

export interface DenseMatrix {
  readonly rows: number;
  readonly cols: number;
  readonly values: Float32Array;
}

const maxDenseElements = 2 ** 29;

/** Zeros, for a matrix that a file of `bytes` describes. `place` starts an error message. */
export function zeroMatrix(rows: number, cols: number, bytes: number, place: string): DenseMatrix {
  if (rows * cols > maxDenseElements)
    throw badInput(`${place}: ${rows} × ${cols} is past the limit of ${maxDenseElements} values`);
  // Even an identity matrix at the limit has fewer values for each character.
  if (rows * cols > 2 ** 22 + 4096 * bytes)
    throw badInput(`${place}: ${rows} × ${cols} is too large for so short a file`);
  return { rows, cols, values: new Float32Array(rows * cols) };
}

/** Repeated entries add up, as in SciPy. */
export function parseMatrixMarket(source: TextSource): DenseMatrix {
  const { file, bytes } = source;
  let matrix: DenseMatrix = { rows: 0, cols: 0, values: new Float32Array() };
  scanMatrixMarket(source, (rows, cols, line) => {
    const { values } = (matrix = zeroMatrix(rows, cols, bytes, `${file}, line ${line}`));
    return (row, column, value) => {
      if (Number.isFinite(Math.fround((values[row * cols + column] += value)))) return;
      throw badInput(
        `${file}: the entries at ${row + 1} ${column + 1} add up past the range of f32`,
      );
    };
  });
  return matrix;
}
