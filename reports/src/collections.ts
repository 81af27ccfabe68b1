/** `Map.groupBy`, which Node 20 lacks. */
export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) remember(groups, keyOf(item), () => []).push(item);
  return groups;
}

export function remember<K, V>(cache: Map<K, V>, key: K, make: () => V): V {
  let value = cache.get(key);
  if (value === undefined) cache.set(key, (value = make()));
  return value;
}

export function unique<T>(items: Iterable<T>): T[] {
  return [...new Set(items)];
}

/** The first of the items with the lowest score. */
export function leastBy<T>(items: readonly T[], score: (item: T) => number): T | undefined {
  return items.length === 0
    ? undefined
    : items.reduce((best, item) => (score(item) < score(best) ? item : best));
}

/** Orders text as people do, with 256 before 1024. */
export const naturalOrder = new Intl.Collator('en', { numeric: true }).compare;
