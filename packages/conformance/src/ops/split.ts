import type { SplitFormat } from '@lowbit/core';
import { split } from '@lowbit/reference/ops/split';
import { around, type Case, nonFiniteValues, type SeededData } from '../case.ts';
import { expectClose, expectExact, expectFewDifferences, ulps } from '../compare.ts';

export function* splitAndMerge(
  label: string,
  length: number,
  values: (data: SeededData) => Float32Array,
  nonFinite = false,
  format?: SplitFormat,
): Iterable<Case> {
  const spec = { op: 'split', length, split: format } as const;
  yield {
    name: `split ${label}`,
    spec,
    nonFinite,
    inputs: (data) => ({ x: values(data) }),
    check(outcome) {
      expectExact('high', outcome);
      expectClose('correction', outcome, () => 1);
      expectFewDifferences(
        'correction',
        outcome,
        format?.correction === 'i16' ? 1 / 50 : undefined,
      );
    },
  };
  yield {
    name: `merge ${label}`,
    spec: { op: 'merge', length, split: format },
    nonFinite,
    inputs(data) {
      const { high, correction } = split(spec, { x: values(data) });
      return { high, correction };
    },
    check: (outcome) => expectClose('y', outcome, ulps(1)),
  };
}

export const otherSplitFormats: SplitFormat[] = [
  { high: 'bf16', correction: 'i16' },
  { high: 'f16', correction: 'i8' },
  { high: 'f16', correction: 'i16' },
];

export function* splitCases(): Iterable<Case> {
  for (const format of otherSplitFormats) {
    const label = `${format.high}+${format.correction}`;
    for (const length of [3, 1031]) {
      yield* splitAndMerge(
        `${label} of ${length}`,
        length,
        (data) => data.spread(length, 9),
        false,
        format,
      );
    }
    yield* splitAndMerge(
      `${label} non-finite`,
      5,
      () => Float32Array.of(...nonFiniteValues, 7e4, 0.1),
      true,
      format,
    );
  }
  for (const length of [1, 2, ...around(4, 16, 64), 200_003]) {
    yield* splitAndMerge(`of ${length}`, length, (data) => data.spread(length, 12));
  }
  const edges = Float32Array.of(
    0,
    1,
    -1,
    1.9999,
    -1.9999,
    1 + 2 ** -8,
    1 + 3 * 2 ** -8,
    2 ** -99,
    3e38,
  );
  yield* splitAndMerge('edges', edges.length, () => edges);
  yield* splitAndMerge(
    'non-finite',
    5,
    () => Float32Array.of(...nonFiniteValues, 3.4e38, 0.1),
    true,
  );
}
