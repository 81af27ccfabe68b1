// Pieces of the readers' messages.
import { badInput } from '@lowbit/core';

/** A cell for a message. */
export function quoted(cell: string): string {
  return JSON.stringify(cell.length > 40 ? `${cell.slice(0, 40)}…` : cell);
}

export const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** The first few of a list. */
export function some(items: readonly (string | number)[]): string {
  return items.slice(0, 6).join(', ') + (items.length > 6 ? ` and ${items.length - 6} more` : '');
}

/** One note on all of `items`, or none if there are none. */
export function noteOn(what: string, items: readonly (string | number)[]): string[] {
  return items.length > 0 ? [`${what}: ${some(items)}`] : [];
}

export function badLine(file: string, line: number, problem: string): Error {
  return badInput(`${file}, line ${line}: ${problem}`);
}

/** Two of `names` that may be spellings of one, if there are any. */
export function twinsIn(names: Iterable<string>): string | undefined {
  const bySpelling = new Map<string, string>();
  for (const name of names) {
    const plain = name
      .normalize('NFKC')
      .toLowerCase()
      .replace(/[\s\p{Cf}_]+|\.$/gu, '');
    const twin = bySpelling.get(plain);
    if (twin !== undefined) return `${quoted(twin)} and ${quoted(name)}`;
    bySpelling.set(plain, name);
  }
  return undefined;
}
