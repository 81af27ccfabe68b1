// Every kernel call looks its spec up, mostly just after a kernel has emptied the processor's caches.
// So a key is spelled out as one flat list, which takes a few cache lines to compare.

type Fields = Readonly<Record<string, unknown>>;

const [listStart, fieldsStart, end] = ['[', '{', '}'].map((mark) => Symbol(mark));

/** Writes the tokens of `value` from `at` on, and gives the place after them. */
function spell(value: unknown, tokens: unknown[], at: number): number {
  if (typeof value !== 'object' || value === null) {
    tokens[at] = value;
    return at + 1;
  }
  if (Array.isArray(value)) {
    tokens[at++] = listStart;
    for (let i = 0; i < value.length; i++) at = spell(value[i], tokens, at);
  } else {
    tokens[at++] = fieldsStart;
    for (const name in value) {
      tokens[at] = name;
      at = spell((value as Fields)[name], tokens, at + 1);
    }
  }
  tokens[at] = end;
  return at + 1;
}

function hashOf(tokens: readonly unknown[], count: number): number {
  let hash = count;
  for (let i = 0; i < count; i++) {
    const token = tokens[i];
    let word = token === true ? 1 : 0;
    if (typeof token === 'number') word = token;
    else if (typeof token === 'string')
      word = (token.charCodeAt(0) << 8) + token.charCodeAt(token.length - 1);
    hash = Math.imul(hash ^ word, 0x0100_0193);
  }
  // Small integers are the quickest keys of a map.
  return hash >> 2;
}

/** A whole key's tokens never start those of another. */
function startsWith(tokens: readonly unknown[], start: readonly unknown[]): boolean {
  for (let i = 0; i < start.length; i++) if (tokens[i] !== start[i]) return false;
  return true;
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

interface Entry<Value> {
  readonly hash: number;
  readonly tokens: readonly unknown[];
  readonly value: Value;
}

/** Remembers what `make` gave for keys of plain data, by their content. The oldest make way. */
export class DataCache<Key extends object, Value> {
  /** Only keys that were given to {@link settled}. */
  readonly #byIdentity = new WeakMap<Key, Entry<Value>>();
  readonly #byHash = new Map<number, Entry<Value>[]>();
  readonly #byAge = new Set<Entry<Value>>();
  /** Room for the tokens of the key in hand. */
  readonly #spelled: unknown[] = [];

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

  #entryOf(key: Key): Entry<Value> {
    const spelled = this.#spelled;
    const count = spell(key, spelled, 0);
    const hash = hashOf(spelled, count);
    for (const entry of this.#byHash.get(hash) ?? [])
      if (startsWith(spelled, entry.tokens)) return entry;
    const entry = { hash, tokens: spelled.slice(0, count), value: this.make(copyOf(key)) };
    if (this.#byAge.size === this.capacity) {
      const [oldest] = this.#byAge;
      this.#remove(oldest);
    }
    this.#byHash.set(hash, [entry, ...(this.#byHash.get(hash) ?? [])]);
    this.#byAge.add(entry);
    return entry;
  }

  #remove(entry: Entry<Value>): void {
    const others = this.#byHash.get(entry.hash)?.filter((other) => other !== entry) ?? [];
    if (others.length > 0) this.#byHash.set(entry.hash, others);
    else this.#byHash.delete(entry.hash);
    this.#byAge.delete(entry);
    this.release?.(entry.value);
  }
}
