// The rows of edge lists and label files, which have more kinds of comment than tables do.
import { badInput } from '@lowbit/core';
import { forEachRow, layoutOf, type Row } from './csv-rows.ts';

/** What a spreadsheet writes, after a `#`, for a formula that failed. */
const failures = String.raw`N/A\b|(?:REF|VALUE|NUM|NULL|DIV/0|SPILL|CALC|ERROR)!|NAME\?`;
const failedFormula = new RegExp(`^#(?:${failures})$`);

/** Also the line by which a spreadsheet names its separator. */
const comments = new RegExp(String.raw`^[ \t]*(?:#(?!${failures})|%|//|"?sep=).*$`, 'gm');

export function badLine(file: string, line: number, problem: string): Error {
  return badInput(`${file}, line ${line}: ${problem}`);
}

/** A cell for a message. */
export function quoted(cell: string): string {
  return JSON.stringify(cell.length > 40 ? `${cell.slice(0, 40)}…` : cell);
}

export function refuseFailedFormula(cell: string, file: string, line: number): void {
  if (cell[0] === '#' && failedFormula.test(cell))
    throw badLine(file, line, `${quoted(cell)} is a spreadsheet's error, not a value`);
}

/** One spelling for each whole number: a column with gaps is often exported as `3.0`. */
export function canonical(cell: string): string {
  if (/^\d+$/.test(cell)) return cell.replace(/^0+(?=\d)/, '');
  return /^[+-]?\d+([.,]0+|(\.\d+)?e\+?\d+)?$/i.test(cell)
    ? String(Number(cell.replace(',', '.')))
    : cell;
}

export const isWhole = (name: string) => /^\d{1,15}$/.test(name);

/** Visits each line with its number, from 1. */
export function forEachLine(text: string, visit: (content: string, line: number) => void): void {
  for (let start = 0, line = 1; start < text.length; line++) {
    const found = text.indexOf('\n', start);
    const end = found < 0 ? text.length : found;
    if (end > start) visit(text.slice(start, end), line);
    start = end + 1;
  }
}

/** Visits the rows that are neither blank, comments, nor a title above the table. */
export function forEachGraphRow(whole: string, file: string, visit: (row: Row) => void): void {
  const text = whole.replace(comments, '');
  const head = text.trimStart().slice(0, 2 ** 16);
  const { separator, columns } = /\S[^\S\n]+\S|[,;|]/.test(head)
    ? layoutOf(head, file)
    : { separator: ',', columns: 1 };
  let started = false;
  const visitBelowTitle = (row: Row) => {
    started ||= columns === 1 || row.cells.length > 1 || isWhole(row.cells[0]);
    if (started) visit(row);
  };
  if (text.includes('"')) return forEachRow(text, separator, file, visitBelowTitle);
  // Without quotes a plain split is right, and many times faster on millions of lines.
  const numbersOnly = /^[\d\s.]+$/;
  forEachLine(text, (content, line) => {
    const comment = content.search(/\s#(\s|$)/);
    const data = comment < 0 ? content : content.slice(0, comment);
    const cells =
      separator === ' ' || (separator === '\t' && data.includes(' ') && numbersOnly.test(data))
        ? data.trim().split(/\s+/)
        : data.split(separator).map((cell) => cell.trim());
    while (cells.at(-1) === '') cells.pop();
    if (cells.length > 0) visitBelowTitle({ cells, line });
  });
}
