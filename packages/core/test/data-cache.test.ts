import fc from 'fast-check';
import { expect, it } from 'vitest';
import { DataCache, settled } from '../src/data-cache.ts';

const textOf = (key: object) => JSON.stringify(key);

it('tells keys apart by their content alone', () => {
  const cache = new DataCache(50, textOf);
  // Many of these have equal hashes.
  const { data } = fc.letrec((tie) => ({
    data: fc.oneof(
      { maxDepth: 2 },
      fc.constantFrom<unknown>(0, 0.5, 1, 2 ** 32, true, false, 'axb', 'ayb'),
      fc.array(tie('data'), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom('0', 'a'), tie('data')),
    ),
  }));
  fc.assert(
    fc.property(data, (key) => cache.get([key]) === textOf([key])),
    { seed: 1, numRuns: 2000 },
  );
});

it('is not misled by a key that changes after its use', () => {
  const cache = new DataCache(4, (key: { sizes: number[] }) => key);
  const key = { sizes: [1] };
  const first = cache.get(key);
  key.sizes[0] = 2;
  expect(cache.get(key)).toEqual({ sizes: [2] });
  expect(cache.get({ sizes: [1] })).toBe(first);
});

it('releases the oldest value when full, and never hands it out again', () => {
  const released: number[] = [];
  let made = 0;
  const cache = new DataCache<number[], number>(
    2,
    () => made++,
    (value) => released.push(value),
  );
  const first = settled([0]);
  expect([first, first, [1], [2], first].map((key) => cache.get(key))).toEqual([0, 0, 1, 2, 3]);
  cache.clear();
  expect(released).toEqual([0, 1, 2, 3]);
});
