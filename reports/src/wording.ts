// Numbers and names as people read them. An absent value gives an empty string.
import type { Row } from './schema.ts';

const threeDigits = (value: number) => String(Number(value.toPrecision(3)));

function scaled(step: number, units: readonly string[]) {
  return (value: number | undefined): string => {
    if (value === undefined) return '';
    let unit = 0;
    for (; value >= 999.5 && unit < units.length - 1; unit++) value /= step;
    return `${threeDigits(value)} ${units[unit]}`;
  };
}

export const formatDuration = scaled(1000, ['ns', 'µs', 'ms', 's']);
export const formatBytes = scaled(1024, ['B', 'KiB', 'MiB', 'GiB', 'TiB']);
export const formatOpsRate = scaled(1000, ['OP/s', 'kOP/s', 'MOP/s', 'GOP/s', 'TOP/s']);
export const formatByteRate = scaled(1000, ['B/s', 'kB/s', 'MB/s', 'GB/s', 'TB/s']);
const formatNanojoules = scaled(1000, ['nJ', 'µJ', 'mJ', 'J']);
export const formatEnergy = (joules: number | undefined) =>
  formatNanojoules(joules && joules * 1e9);

export function tokensPerSecond({ tokens, medianNs }: Pick<Row, 'tokens' | 'medianNs'>) {
  return tokens && medianNs ? (1e9 * tokens) / medianNs : undefined;
}

export function formatTokenRate(row: Pick<Row, 'tokens' | 'medianNs'>): string {
  const rate = tokensPerSecond(row);
  return rate ? Number(rate.toPrecision(3)).toLocaleString('en') : '';
}

export function formatTokenEnergy({ tokens, joules }: Pick<Row, 'tokens' | 'joules'>): string {
  return tokens && joules ? formatEnergy(joules / tokens) : '';
}

export function formatRatio(ratio: number | undefined): string {
  if (ratio === undefined) return '';
  return `${ratio >= 0.1 && ratio < 9.995 ? ratio.toFixed(2) : threeDigits(ratio)}×`;
}

export function formatInterval(interval: { low?: number; high?: number } | undefined): string {
  const { low, high } = interval ?? {};
  if (low === undefined || high === undefined) return '';
  return high > 25 * low
    ? 'very uncertain'
    : `${formatRatio(low).slice(0, -1)}–${formatRatio(high)}`;
}

/** A relative error, as a percentage unless it is tiny. `null` stands for one that is not finite. */
export function formatError(error: number | null | undefined): string {
  if (error === undefined) return '';
  if (error === null) return 'not finite';
  if (error === 0) return '0';
  return error < 1e-4 ? error.toExponential(0) : `${Number((error * 100).toPrecision(2))}%`;
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

export function formatParams(params: Row['params'], keys = Object.keys(params)): string {
  return keys.map((key) => `${key}=${params[key]}`).join(' ');
}

/** A backend, with the runtime where that is not the machine's own. */
export function formatBackend({ backend, runtime }: Pick<Row, 'backend' | 'runtime'>): string {
  return runtime ? `${backend} in ${runtime}` : backend;
}

/** A line for a POSIX shell, in which every word stays one word of text. */
export function formatCommand(words: readonly string[]): string {
  const quote = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;
  return words.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : quote(word))).join(' ');
}

/** Replaces line breaks and other control characters, which would act on a terminal or a table. */
export function oneLine(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]+/gu, ' ');
}
