export const withPoint = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const withComma = /^[+-]?\d*,\d+(e[+-]?\d+)?$/i;
/** Digits grouped in threes, in a way that cannot be taken for a fraction. */
const grouped = /^[+-]?\d{1,3}([,. '\u00a0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?$/;

export type DecimalMark = '.' | ',';

/** The decimal mark that a cell proves. `1,234` and `1.234` prove none. */
export function markOf(cell: string): DecimalMark | undefined {
  const groups = grouped.exec(cell);
  if (groups && !/^[+-]?0/.test(cell)) return groups[2] as DecimalMark | undefined;
  if (withComma.test(cell)) return ',';
  return cell.includes('.') && withPoint.test(cell) ? '.' : undefined;
}

/** NaN for a cell that is no number with this decimal mark. */
export function numberOf(cell: string, mark: DecimalMark): number {
  if (withPoint.test(cell) && (mark === '.' || !cell.includes('.'))) return Number(cell);
  if (cell.startsWith('\u2212')) return numberOf(`-${cell.slice(1)}`, mark);
  if (mark === ',' && withComma.test(cell)) return Number(cell.replace(',', '.'));
  const [, separator, ownMark = mark] = grouped.exec(cell) ?? [];
  if (!separator || separator === mark || ownMark !== mark || /^[+-]?0/.test(cell)) return NaN;
  return Number(cell.replaceAll(separator, '').replace(',', '.'));
}

export const isNumber = (cell: string) =>
  !Number.isNaN(numberOf(cell, '.')) || !Number.isNaN(numberOf(cell, ','));
