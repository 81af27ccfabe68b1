import { split } from '@lowbit/reference/ops/split';
import { around, type Case, nonFiniteValues, type SeededData } from '../case.ts';
import { expectClose, expectExact, expectFewDifferences, ulps } from '../compare.ts';

function* splitAndMerge(
  label: string,
  length: number,
  values: (data: SeededData) => Float32Array,
  nonFinite = false,
): Iterable<Case> {
  const spec = { op: 'split', length } as const;
  yield {
    name: `split ${label}`,
    spec,
    nonFinite,
    inputs: (data) => ({ x: values(data) }),
    check(outcome) {
      expectExact('high', outcome);
      expectClose('correction', outcome, () => 1);
      expectFewDifferences('correction', outcome);
    },
  };
  yield {
    name: `merge ${label}`,
    spec: { op: 'merge', length },
    nonFinite,
    inputs(data) {
      const { high, correction } = split(spec, { x: values(data) });
      return { high, correction };
    },
    check: (outcome) => expectClose('y', outcome, ulps(1)),
  };
}

export function* splitCases(): Iterable<Case> {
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
