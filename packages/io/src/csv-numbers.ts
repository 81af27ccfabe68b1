// What a cell of a table holds.
export const withPoint = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const withComma = /^[+-]?\d*,\d+(e[+-]?\d+)?$/i;
/** Digits grouped in threes, in a way that cannot be taken for a fraction. */
const grouped = /^[+-]?\d{1,3}([,. '\u00a0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?$/;

export type DecimalMark = '.' | ',';

/** As a spreadsheet shows an amount or a share: `-$5`, `5 €`, `(5.00)` or `5%`. */
const formatted =
  /^(\()?([-+\u2212]?)(?:\p{Sc}\s?)?([-+\u2212]?[\d.,][^()%\p{Sc}]{0,40}?)\s?(?:\p{Sc}|(%))?(\))?$/u;
const isoDate =
  /^(\d{4}[-/]\d\d[-/]\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|[+-]\d\d:?\d\d)?)?$/;

/** What programs write for no value. */
const noValue = /^(|NA|<NA>|#?[Nn]\/[Aa]|-?[Nn]a[Nn]|NAN|NaT|null|NULL|\\N|\?)$/;
/** These mean the same among numbers, but may be values among words. */
const noNumber = /^(na|n\.[ad]\.?|none|null|nil|missing|unknown|undefined|[-–—.]|--+)$/i;

export const isMissing = (cell: string) => noValue.test(cell);
export const isMissingNumber = (cell: string) => noValue.test(cell) || noNumber.test(cell);

/** What a spreadsheet writes, after a `#`, for a formula that failed. */
export const failures = String.raw`N/A\b|(?:REF|VALUE|NUM|NULL|DIV/0|SPILL|CALC|ERROR)!|NAME\?`;
const failedFormula = new RegExp(`^#(?:${failures})$`);

export const isFailedFormula = (cell: string) => cell[0] === '#' && failedFormula.test(cell);

/** The decimal mark that a cell proves. `1,234` and `1.234` prove none. */
export function markOf(whole: string): DecimalMark | undefined {
  const cell = formatted.exec(whole)?.[3].replace(/^\u2212|-$/g, '') ?? whole;
  const groups = grouped.exec(cell);
  if (groups && !/^[+-]?0/.test(cell)) {
    const isRepeated = cell.indexOf(groups[1]) !== cell.lastIndexOf(groups[1]);
    const other = { '.': ',', ',': '.' }[groups[1]];
    return (groups[2] ?? (isRepeated ? other : undefined)) as DecimalMark | undefined;
  }
  if (withComma.test(cell)) return ',';
  return cell.includes('.') && withPoint.test(cell) ? '.' : undefined;
}

function plainNumberOf(cell: string, mark: DecimalMark): number {
  if (withPoint.test(cell) && (mark === '.' || !cell.includes('.'))) return Number(cell);
  if (mark === ',' && withComma.test(cell)) return Number(cell.replace(',', '.'));
  const [, separator, ownMark = mark] = grouped.exec(cell) ?? [];
  if (!separator || separator === mark || ownMark !== mark || /^[+-]?0/.test(cell)) return NaN;
  return Number(cell.replaceAll(separator, '').replace(',', '.'));
}

/** NaN for a cell that is no number with this decimal mark. */
export function numberOf(cell: string, mark: DecimalMark): number {
  const plain = plainNumberOf(cell, mark);
  if (!Number.isNaN(plain)) return plain;
  if (/\d-$/.test(cell)) return -plainNumberOf(cell.slice(0, -1), mark);
  const [, open, sign, digits, percent, close] = formatted.exec(cell) ?? [];
  if (!digits || !open !== !close) return NaN;
  const value = plainNumberOf((sign + digits).replace('\u2212', '-'), mark);
  return (open ? -value : value) / (percent ? 100 : 1);
}

/** Seconds since 1970 for a date with the year first, which is in UTC unless it says otherwise. Else NaN. */
export function secondsOf(cell: string): number {
  const [, day, time = '00:00', zone = 'Z'] = isoDate.exec(cell) ?? [];
  return day
    ? Date.parse(`${day.replaceAll('/', '-')}T${time}${zone.replace('UTC', 'Z')}`) / 1000
    : NaN;
}

export const isNumber = (cell: string) =>
  !Number.isNaN(numberOf(cell, '.')) || !Number.isNaN(numberOf(cell, ','));

/** One spelling for text that looks the same. */
export const plainText = (cell: string) => cell.normalize().replaceAll('\u00a0', ' ');
