// What the fuzzers of all parsers share. LOWBIT_FUZZ_SCALE multiplies their runs, and
// LOWBIT_FUZZ_SEED picks other inputs.
import { LowbitError } from '@lowbit/core';
import fc from 'fast-check';
import { expect } from 'vitest';

const scale = Number(process.env.LOWBIT_FUZZ_SCALE ?? 1);
const seed = Number(process.env.LOWBIT_FUZZ_SEED ?? 1);

/** Far more than any of the small inputs can justify. */
const maxAllocatedBytes = 2 ** 26;

const edgeNumbers = [0, 1, 2, 3, -1, 0.5, 255, 2 ** 16, 2 ** 22, 2 ** 31, 2 ** 32, 2 ** 53, 1e308];
const oddNames = ['', '__proto__', 'constructor', 'toString', 'a\nb'];

/** Calls `parse`, and gives its value, or undefined if it refused the input in one clear line. */
async function outcomeOf<T>(parse: () => T | Promise<T>): Promise<{ value: T } | undefined> {
  const before = process.memoryUsage().arrayBuffers;
  try {
    return { value: await parse() };
  } catch (error) {
    if (!(error instanceof LowbitError) || error.code !== 'bad-input') throw error;
    expect(error.message).toMatch(/^.+$/);
    return undefined;
  } finally {
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(maxAllocatedBytes);
  }
}

/** Expects every input to be refused clearly or to give a value that passes `check`, and some of each. */
export async function fuzz<Input, Value>(
  inputs: fc.Arbitrary<Input>,
  runs: number,
  parse: (input: Input) => Value | Promise<Value>,
  check: (value: Value, input: Input) => void | Promise<void>,
): Promise<void> {
  const accepted = new Set<boolean>();
  const property = fc.asyncProperty(inputs, async (input) => {
    const outcome = await outcomeOf(() => parse(input));
    accepted.add(outcome !== undefined);
    if (outcome) await check(outcome.value, input);
  });
  await fc.assert(property, { seed, numRuns: runs * scale });
  expect(accepted).toEqual(new Set([true, false]));
}

/** `sample` after a few edits. fast-check favours small numbers, so places are spread by a hash. */
function edited<T, Edit>(
  sample: T,
  edits: fc.Arbitrary<Edit>,
  apply: (current: T, edit: Edit, pick: (count: number) => number) => T,
): fc.Arbitrary<T> {
  const placed = fc.array(fc.tuple(edits, fc.nat()), { minLength: 1, maxLength: 3 });
  return placed.map((list) =>
    list.reduce(
      (current, [edit, place]) =>
        apply(current, edit, (count) =>
          Math.floor(((Math.imul(place, 0x9e3779b1) >>> 0) / 2 ** 32) * count),
        ),
      sample,
    ),
  );
}

/** Bytes overwritten, put in, taken out or cut off. */
export function damagedBytes(sample: Uint8Array): fc.Arbitrary<Uint8Array> {
  const edit = fc.tuple(
    fc.uint8Array({ maxLength: 4 }),
    fc.constantFrom('over', 'over', 0, 1, 1e9),
  );
  return edited(sample, edit, (bytes, [added, removed], pick) => {
    const at = pick(bytes.length + 1);
    const end = at + (removed === 'over' ? added.length : removed);
    return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(end)]);
  });
}

/** Words, numbers and separators replaced by others. */
export function damagedText(sample: string): fc.Arbitrary<string> {
  const tokensOf = (text: string) => text.match(/[\w.-]+|[^]/g) ?? [];
  const token = fc.oneof(
    fc.constantFrom(...tokensOf(sample)),
    fc.constantFrom(...edgeNumbers.map(String), '1e999', 'NaN', ...oddNames),
    fc.constantFrom(...'\n\t ,;|"#%\0'),
    fc.string({ unit: 'binary', maxLength: 3 }),
  );
  return edited(sample, token, (text, added, pick) => {
    const tokens = tokensOf(text);
    tokens[pick(tokens.length)] = added;
    return tokens.join('');
  });
}

type Parent = Record<string, unknown>;

function placesIn(value: unknown): [Parent, string][] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap(([key, part]) => [
    [value as Parent, key],
    ...placesIn(part),
  ]);
}

/** Valid JSON, with values replaced, removed or moved to another key. */
export function damagedJson(sample: object): fc.Arbitrary<string> {
  const ownValues = placesIn(sample).map(([parent, key]) => parent[key]);
  const value = fc.oneof(
    fc.constantFrom(...edgeNumbers, 5e-324),
    fc.constantFrom(...oddNames),
    fc.constantFrom<unknown>(undefined, null, true, [], {}, [[]], [null], { toString: 0 }),
    fc.constantFrom(...ownValues),
  );
  const newKey = fc.option(fc.constantFrom(...oddNames), { freq: 2 });
  return edited(JSON.stringify(sample), fc.tuple(value, newKey), (text, [added, name], pick) => {
    const data: unknown = JSON.parse(text);
    const places = placesIn(data);
    if (places.length === 0) return text;
    const [parent, key] = places[pick(places.length)];
    const moves = name !== null && !Array.isArray(parent);
    // Plain assignment would take __proto__ for the prototype.
    Object.defineProperty(parent, moves ? name : key, {
      value: moves ? parent[key] : added,
      enumerable: true,
      configurable: true,
    });
    if (moves && name !== key) Reflect.deleteProperty(parent, key);
    return JSON.stringify(data);
  });
}
