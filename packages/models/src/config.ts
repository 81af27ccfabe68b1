// Reads the JSON files of a model's folder, and refuses by name what would change the answer.
import { badInput, isRecord, type LowbitError, maxElements } from '@lowbit/core';
import { exactGelu, gelu, type Input, relu, silu, type Variable } from '@lowbit/nn';

export type Json = Readonly<Record<string, unknown>>;

export type Activation = (x: Input) => Variable;

/** By transformers' names. */
const activations: Record<string, Activation> = {
  gelu: exactGelu,
  gelu_new: gelu,
  gelu_fast: gelu,
  gelu_pytorch_tanh: gelu,
  relu,
  silu,
  swish: silu,
};

const shown = (value: unknown) => JSON.stringify(value).slice(0, 80);

/** How transformers 5 writes infinity. Earlier versions write the bare word, which is not JSON. */
const taggedInfinity = { __float__: 'Infinity' };
const infinity = JSON.stringify(taggedInfinity);

/** The entries in which transformers refuses 1 for 1.0. JavaScript cannot tell them apart. */
const floatEntries =
  /^( {2}"(?:time_step_(?:limit|min|max|floor)|\w+_eps(?:ilon)?|initializer_range)": )(\[[^\]]*|.*)/gm;

/** The text of a config, as transformers reads it. */
export function formatJson(json: Json): string {
  const tagged = (_: string, value: unknown) => (value === Infinity ? taggedInfinity : value);
  return JSON.stringify(json, tagged, 2).replace(
    floatEntries,
    (_, key: string, value: string) => key + value.replace(/^ *\d+(?=,?$)/gm, '$&.0'),
  );
}

function withTaggedInfinity(text: string): string {
  if (!/[[,:]\s*Infinity\s*[\],}]/.test(text)) return text;
  let inString = false;
  return text.replace(/\\.|"|Infinity/g, (token) => {
    if (token === '"') inString = !inString;
    return token === 'Infinity' && !inString ? infinity : token;
  });
}

export function parseJson(text: string, file: string): Json {
  let json: unknown;
  try {
    json = JSON.parse(withTaggedInfinity(text));
  } catch {
    throw badInput(`${file}: it is not valid JSON`);
  }
  if (!isRecord(json)) throw badInput(`${file}: it must hold a JSON object`);
  return json;
}

/** Each getter takes transformers' default, for a key that is absent or null. */
export class Config {
  /** `file` starts every message, and `path` is that of a nested object. */
  constructor(
    readonly json: Json,
    readonly file: string,
    private readonly path = '',
  ) {}

  has(key: string): boolean {
    return (this.json[key] ?? undefined) !== undefined;
  }

  unsupported(key: string, advice?: string): LowbitError {
    const subject = `${this.path}${key} ${shown(this.json[key] ?? null)}`;
    return badInput(`${this.file}: ${subject} is not supported${advice ? `; ${advice}` : ''}`);
  }

  #get<T>(key: string, fallback: T | undefined, what: string, holds: (value: T) => boolean): T {
    const value = (this.json[key] ?? fallback) as T | undefined;
    if (value === undefined) throw badInput(`${this.file}: it lacks ${this.path}${key}`);
    if (holds(value)) return value;
    throw badInput(`${this.file}: ${this.path}${key} must be ${what}, not ${shown(value)}`);
  }

  size(key: string, fallback?: number): number {
    const holds = (value: number) => Number.isInteger(value) && value > 0 && value <= maxElements;
    return this.#get(key, fallback, 'a positive whole number', holds);
  }

  positive(key: string, fallback?: number): number {
    return this.#get(key, fallback, 'a positive number', (x) => Number.isFinite(x) && x > 0);
  }

  rate(key: string, fallback: number): number {
    const holds = (value: number) => Number.isFinite(value) && value >= 0 && value < 1;
    return this.#get(key, fallback, 'at least 0 and below 1', holds);
  }

  /** `[min, max]` within `[0, Infinity]`, which is the default. */
  range(key: string): [number, number] {
    const endsOf = (list: unknown[]) =>
      list.map((end) => (JSON.stringify(end) === infinity ? Infinity : end)) as [number, number];
    const holds = (value: unknown[]) => {
      if (!Array.isArray(value) || value.length !== 2) return false;
      const [min, max] = endsOf(value);
      return Number.isFinite(min) && typeof max === 'number' && min >= 0 && min <= max;
    };
    return endsOf(this.#get(key, [0, Infinity], '[min, max] with 0 <= min <= max', holds));
  }

  flag(key: string, fallback: boolean): boolean {
    return this.#get(key, fallback, 'true or false', (value) => typeof value === 'boolean');
  }

  text(key: string, fallback?: string): string {
    return this.#get(key, fallback, 'a string', (value) => typeof value === 'string');
  }

  object(key: string): Config {
    const json = this.#get<Json>(key, {}, 'an object', isRecord);
    return new Config(json, this.file, `${this.path}${key}.`);
  }

  /** The entry of `table` that the key names. */
  choice<T>(key: string, table: Readonly<Record<string, T>>, fallback?: string): T {
    const name = this.text(key, fallback);
    if (Object.hasOwn(table, name)) return table[name];
    throw this.unsupported(key, `lowbit has ${Object.keys(table).join(', ')}`);
  }

  activation(key: string, fallback: string): Activation {
    return this.choice(key, activations, fallback);
  }

  /** Each key must be absent, null, or have the one value that is supported. */
  only(supported: Json): void {
    for (const [key, value] of Object.entries(supported)) {
      if (this.has(key) && JSON.stringify(this.json[key]) !== JSON.stringify(value))
        throw this.unsupported(key);
    }
  }

  /** The same for each item of a list. */
  onlyItems(key: string, supported: readonly string[]): void {
    const items = this.#get<string[]>(key, [], 'a list', Array.isArray);
    if (items.some((item) => !supported.includes(item)))
      throw this.unsupported(key, `lowbit has ${supported.join(', ')}`);
  }
}
