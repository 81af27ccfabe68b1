// A first pass over a table, which learns what each column holds.
import { badInput } from '@lowbit/core';
import {
  isFailedFormula,
  isMissing,
  isMissingNumber,
  isNumber,
  numberOf,
  plainText,
  secondsOf,
} from './csv-numbers.ts';
import { type Table, titleOf } from './table-head.ts';
import { badLine, quoted } from './wording.ts';

/** A column with more different words than this is not taken as categories. */
export const maxCategories = 256;

export class Survey {
  numbers = 0;
  dates = 0;
  words = 0;
  min = Infinity;
  max = -Infinity;
  isWhole = true;
  /** The different cells that are no numbers, up to one past `maxCategories`. */
  readonly kinds = new Set<string>();
  firstWord?: { cell: string; line: number };

  /** A few words among many numbers are faults, and do not make it a column of text. */
  get isText(): boolean {
    if (this.numbers === 0) return this.kinds.size > 0;
    return this.words > this.numbers || (this.words > 1 && 9 * this.words > this.numbers);
  }

  addKind(cell: string): void {
    // A slice of a string keeps all of that string alive.
    if (this.kinds.size <= maxCategories && !this.kinds.has(cell))
      this.kinds.add(structuredClone(cell));
  }
}

const powersOfTen = Array.from({ length: 16 }, (_, power) => Number(`1e${power}`));

/** The fast path, for digits with any minus and mark. Up to 15 digits, one division rounds rightly. */
function shortNumberOf(cell: string, mark: string): number {
  if (cell.length > 15) return NaN;
  const start = Number(cell[0] === '-');
  let [whole, point] = [0, -1];
  for (let i = start; i < cell.length; i++) {
    const digit = cell.charCodeAt(i) - 48;
    if (digit >= 0 && digit <= 9) whole = 10 * whole + digit;
    else if (cell[i] === mark && point < 0) point = i;
    else return NaN;
  }
  if (cell.length === start || point === cell.length - 1) return NaN;
  return (start ? -whole : whole) / (point < 0 ? 1 : powersOfTen[cell.length - 1 - point]);
}

/** NaN for a cell that is neither a number nor a date. */
export function valueOf(cell: string, { mark }: Table): number {
  const short = shortNumberOf(cell, mark);
  if (!Number.isNaN(short)) return short;
  const number = numberOf(cell, mark);
  return Number.isNaN(number) ? secondsOf(cell) : number;
}

export function surveyOf(table: Table): { rows: number; surveys: Survey[] } {
  const surveys = table.names.map(() => new Survey());
  let rows = 0;
  for (const { cells, line } of table.rows()) {
    rows++;
    for (let column = 0; column < cells.length; column++) {
      const [cell, survey] = [cells[column], surveys[column]];
      const value = valueOf(cell, table);
      if (!Number.isNaN(value)) {
        survey.numbers++;
        if (cell.length >= 10 && (cell[7] === '-' || cell[7] === '/') && cell[4] === cell[7])
          survey.dates++;
        if (value < survey.min) survey.min = value;
        if (value > survey.max) survey.max = value;
        if (!Number.isInteger(value)) survey.isWhole = false;
      } else if (!isMissing(cell)) {
        if (isFailedFormula(cell)) {
          const fault = `${titleOf(table, column)} is ${quoted(cell)}, a spreadsheet's error`;
          throw badLine(table.file, line, fault);
        }
        survey.addKind(plainText(cell));
        if (isMissingNumber(cell)) continue;
        survey.words++;
        survey.firstWord ??= { cell, line };
      }
    }
  }
  if (rows === 0) throw badInput(`${table.file}: it has a header but no rows`);
  return { rows, surveys };
}

/** Throws at the first word in a column of numbers, or the first number with the other decimal mark. */
export function checkNumbers(table: Table, column: number, { firstWord, isText }: Survey): void {
  if (!firstWord) return;
  const { cell, line } = firstWord;
  const isOdd = (isNumber(cell) && /[.,]/.test(cell)) || /^[+-]?inf(inity)?$/i.test(cell);
  if (isText && !isOdd) return;
  const mark = table.mark === '.' ? 'point' : 'comma';
  const fault = `${quoted(cell)}, which is not a number with a decimal ${mark}`;
  throw badLine(table.file, line, `${titleOf(table, column)} is ${fault}`);
}
