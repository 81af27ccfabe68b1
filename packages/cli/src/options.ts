// Parsers of option values. Each is given the values so far, as an option may be repeated.
import { maxThreads } from '@lowbit/core';
import { InvalidArgumentError, Option } from 'commander';

export function wholeNumber(min: number, max: number) {
  return (text: string): number => {
    const value = /^\s*\d+\s*$/.test(text) ? Number(text) : NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };
}

export function numberIn(min: number, max: number) {
  return (text: string): number => {
    const value = text.trim() === '' ? NaN : Number(text);
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`It must be a number from ${min} to ${max}.`);
  };
}

/** Its value is a fraction. */
export const maxErrorOption = (
  description = "the most error that an answer may have (default: each family's own)",
) =>
  new Option('--max-error <percent>', description).argParser(
    (text) => numberIn(0, 1_000_000)(text.replace(/%$/, '')) / 100,
  );

export const threadCount = wholeNumber(1, maxThreads);

/** Bytes, or a number with a unit: `4GiB` and `4G` count in 1024s, and `4GB` in 1000s. */
export function byteSize(text: string): number {
  const [, amount, prefix = '', unit] =
    /^\s*(\d*\.?\d+)\s*([kmgt])?(ib|b)?\s*$/.exec(text.toLowerCase()) ?? [];
  const power = prefix ? 'kmgt'.indexOf(prefix) + 1 : 0;
  const bytes = Math.floor(Number(amount) * (unit === 'b' ? 1000 : 1024) ** power);
  if (bytes >= 1024 && Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError('It must be a size of at least 1KiB, such as 512MiB or 4GiB.');
}

export function nameList(text: string, earlier: string[] = []): string[] {
  const names = text.split(',').map((name) => name.trim());
  if (names.includes('')) throw new InvalidArgumentError('A value is missing.');
  return [...new Set([...earlier, ...names])];
}

export function threadList(text: string, earlier: number[] = []): number[] {
  return [...new Set([...earlier, ...nameList(text).map(threadCount)])];
}

/** `KEY=V[,V]`. A key that is given again gains values. */
export function keyValues(
  text: string,
  earlier: Record<string, string[]> = {},
): Record<string, string[]> {
  const [, key, values] = /^\s*([^=\s]+)\s*=(.*)$/.exec(text) ?? [];
  if (key === undefined) throw new InvalidArgumentError('It must be KEY=VALUE.');
  return { ...earlier, [key]: nameList(values, Object.hasOwn(earlier, key) ? earlier[key] : []) };
}

export function keyValue(
  text: string,
  earlier: Record<string, string> = {},
): Record<string, string> {
  const [[key, values]] = Object.entries(keyValues(text));
  if (values.length > 1 || Object.hasOwn(earlier, key)) {
    throw new InvalidArgumentError(`${key} takes one value here; bench sweeps over several.`);
  }
  return { ...earlier, [key]: values[0] };
}

export function shard(text: string): { index: number; count: number } {
  const [, index, count] = (/^(\d{1,6})\/(\d{1,6})$/.exec(text) ?? []).map(Number);
  if (index >= 1 && index <= count) return { index, count };
  throw new InvalidArgumentError('It must be I/N, with I from 1 to N.');
}
