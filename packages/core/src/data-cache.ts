// Every kernel call looks its spec up, so keys are hashed and compared in place, not serialised.

type Fields = Readonly<Record<string, unknown>>;

const mix = (hash: number, word: number): number => Math.imul(hash ^ word, 0x0100_0193);

function hashOf(value: unknown, hash: number): number {
  if (typeof value === 'number') return mix(hash, value);
  if (typeof value === 'string') {
    return mix(hash, (value.charCodeAt(0) << 8) + value.charCodeAt(value.length - 1));
  }
  if (typeof value !== 'object') return value === undefined ? hash : mix(hash, value ? 1 : 0);
  if (Array.isArray(value)) for (const item of value) hash = hashOf(item, hash);
  else for (const name in value) hash = hashOf((value as Fields)[name], hash);
  return hash;
}

function equal(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false;
  if (Array.isArray(a)) {
    if (!Array.isArray(b) || a.length !== b.length) return false;
    for (let i = 0; i < a.length; i++) if (!equal(a[i], b[i])) return false;
    return true;
  }
  if (Array.isArray(b)) return false;
  let unmatched = Object.keys(b).length;
  for (const name in a) {
    if (!(name in b) || !equal((a as Fields)[name], (b as Fields)[name])) return false;
    unmatched--;
  }
  return unmatched === 0;
}

function copyOf<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(copyOf) as T;
  return Object.fromEntries(Object.entries(value).map(([name, part]) => [name, copyOf(part)])) as T;
}

const settledKeys = new WeakSet<object>();

/** Promises that nothing in `key` will change, so that a cache need look at its content only once. */
export function settled<Key extends object>(key: Key): Key {
  settledKeys.add(key);
  return key;
}

interface Entry<Key, Value> {
  readonly hash: number;
  readonly key: Key;
  readonly value: Value;
}

/** Remembers what `make` gave for keys of plain data, by their content. The oldest make way. */
export class DataCache<Key extends object, Value> {
  /** Only keys that were given to {@link settled}. */
  readonly #byIdentity = new WeakMap<Key, Entry<Key, Value>>();
  readonly #byHash = new Map<number, Entry<Key, Value>[]>();
  readonly #byAge = new Set<Entry<Key, Value>>();

  /** `make` gets a copy of the key, which it may keep but not change. */
  constructor(
    private readonly capacity: number,
    private readonly make: (key: Key) => Value,
    private readonly release?: (value: Value) => void,
  ) {}

  get(key: Key): Value {
    if (!settledKeys.has(key)) return this.#entryOf(key).value;
    let entry = this.#byIdentity.get(key);
    if (!entry || !this.#byAge.has(entry)) this.#byIdentity.set(key, (entry = this.#entryOf(key)));
    return entry.value;
  }

  clear(): void {
    for (const entry of this.#byAge) this.#remove(entry);
  }

  #entryOf(key: Key): Entry<Key, Value> {
    // Small integers are the quickest keys of a map.
    const hash = hashOf(key, 1) >> 2;
    for (const entry of this.#byHash.get(hash) ?? []) if (equal(key, entry.key)) return entry;
    const copy = copyOf(key);
    const entry = { hash, key: copy, value: this.make(copy) };
    if (this.#byAge.size === this.capacity) {
      const [oldest] = this.#byAge;
      this.#remove(oldest);
    }
    this.#byHash.set(hash, [entry, ...(this.#byHash.get(hash) ?? [])]);
    this.#byAge.add(entry);
    return entry;
  }

  #remove(entry: Entry<Key, Value>): void {
    const others = this.#byHash.get(entry.hash)?.filter((other) => other !== entry) ?? [];
    if (others.length > 0) this.#byHash.set(entry.hash, others);
    else this.#byHash.delete(entry.hash);
    this.#byAge.delete(entry);
    this.release?.(entry.value);
  }
}
