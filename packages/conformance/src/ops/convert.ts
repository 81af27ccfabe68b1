import { type FloatType, fromBf16, fromF16 } from '@lowbit/core';
import { tabulate } from '@lowbit/reference/arrays';
import { around, type Case, nonFiniteValues, type SeededData } from '../case.ts';
import { expectExact } from '../compare.ts';

function convertCase(
  from: FloatType,
  to: FloatType,
  label: string,
  length: number,
  values: (data: SeededData) => ArrayLike<number>,
  nonFinite = false,
): Case {
  return {
    name: `convert ${from} to ${to} ${label}`,
    spec: { op: 'convert', length, from, to },
    nonFinite,
    inputs: (data) => ({ x: values(data) }),
    check: (outcome) => expectExact('y', outcome),
  };
}

/** The patterns of finite values, less those of bf16 that are subnormal in f32. */
const halves = {
  f16: { widen: fromF16, first: 0, last: 0x7bff },
  bf16: { widen: fromBf16, first: 0x0080, last: 0x7f7f },
};

export function* convertCases(): Iterable<Case> {
  for (const half of ['f16', 'bf16'] as const) {
    const { widen, first, last } = halves[half];
    const signed = (i: number, value: number) => (i % 3 === 0 ? -value : value);
    const count = last - first;
    for (const [from, to] of [
      ['f32', half],
      [half, 'f32'],
    ] as const) {
      for (const length of [1, 2, ...around(8, 32), 1023, 300_001]) {
        yield convertCase(from, to, `of ${length}`, length, (data) => data.spread(length, 7));
      }
      yield convertCase(from, to, 'every value', count + 1, () =>
        tabulate(count + 1, (i) => signed(i, widen(first + i))),
      );
      const special = [...nonFiniteValues, 65_519, 65_520, -1e6, 3.4e38, 0];
      yield convertCase(from, to, 'non-finite', special.length, () => special, true);
    }
    yield convertCase('f32', half, 'every tie', count, () =>
      tabulate(count, (i) => signed(i, (widen(first + i) + widen(first + i + 1)) / 2)),
    );
  }
}
