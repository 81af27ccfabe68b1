import { around, type Case, nonFiniteValues } from '../case.ts';
import { expectClose, expectExact, expectVisible } from '../compare.ts';

function axisCase(
  op: 'cumsum' | 'hadamard',
  [outer, length, inner]: number[],
  poison?: number,
): Case {
  return {
    name: `${op} ${outer}x${length}x${inner}${poison === undefined ? '' : ` with ${poison}`}`,
    spec: { op, outer, length, inner },
    nonFinite: poison !== undefined,
    inputs(data) {
      const x = data.normal(outer * length * inner);
      if (poison !== undefined) x[9] = poison;
      return { x };
    },
    check(outcome) {
      if (poison !== undefined) return expectVisible('y', outcome);
      expectClose('y', outcome, () => (op === 'cumsum' ? 3e-7 * (length + 8) : 3e-6));
    },
  };
}

function sortCase(length: number, label: 'distinct' | 'repeated' | 'non-finite'): Case {
  return {
    name: `sort ${length} ${label}`,
    spec: { op: 'sort', length },
    nonFinite: label === 'non-finite',
    inputs(data) {
      const x = label === 'distinct' ? data.spread(length, 9) : data.normal(length).map(Math.round);
      if (label === 'non-finite') x.set([...nonFiniteValues, ...nonFiniteValues], 5);
      return { x };
    },
    check: (outcome) => expectExact('indices', outcome),
  };
}

export function* alongAxisCases(): Iterable<Case> {
  for (const length of [1, 2, ...around(32, 256), 5000]) {
    yield* [
      axisCase('cumsum', [3, length, 1]),
      axisCase('cumsum', [2, length, length % 2 ? 19 : 8]),
    ];
  }
  for (const length of [1, 2, 4, 8, 16, 32, 64, 256, 1024, 16_384]) {
    yield* [
      axisCase('hadamard', [5, length, 1]),
      axisCase('hadamard', [1, length, length > 1024 ? 2 : 19]),
    ];
  }
  for (const op of ['cumsum', 'hadamard'] as const) {
    yield* [axisCase(op, [4099, 32, 1]), axisCase(op, [3, 64, 700]), axisCase(op, [2, 16, 3], NaN)];
  }
  for (const length of [1, 2, 3, ...around(256, 2048), 20_011]) {
    yield* [sortCase(length, 'distinct'), sortCase(length, 'repeated')];
  }
  yield sortCase(40, 'non-finite');
}
