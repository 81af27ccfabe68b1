import { type FloatType, fromBf16, fromF16, smallestScale } from '@lowbit/core';
import { tabulate } from '@lowbit/reference/arrays';
import { around, type Case, cycle, nonFiniteValues, type SeededData } from '../case.ts';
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

/** Rows of every size that f32 has, and of the sizes around the limits where a scale starts. */
function scaledRowsCase(rows: number, scaledRow: number, poison?: number): Case {
  const length = rows * scaledRow;
  const edges = [0, 1, 2 ** -8, 2 ** -8 - 2 ** -32, 2 ** 15, 2 ** 15 - 2 ** -9, 2 ** -120, 3.4e38];
  return {
    name: `convert f32 to f16 in ${rows} scaled rows of ${scaledRow}${poison === undefined ? '' : ` with ${poison}`}`,
    spec: { op: 'convert', length, from: 'f32', to: 'f16', scaledRow },
    nonFinite: poison !== undefined,
    inputs(data) {
      const [x, powers] = [data.uniform(length, -1, 1), data.uniform(rows, -90, 120)];
      for (let row = 0; row < rows; row++) {
        const size = row % 2 === 0 ? cycle(edges, row / 2) : 2 ** powers[row];
        x[row * scaledRow + ((7 * row + scaledRow - 1) % scaledRow)] = row % 3 === 0 ? -1 : 1;
        for (let i = row * scaledRow; i < (row + 1) * scaledRow; i++) {
          // Devices may flush subnormals.
          x[i] = Math.abs(x[i] * size) < smallestScale ? 0 : x[i] * size;
        }
      }
      if (poison !== undefined) x[2 * scaledRow + 1] = poison;
      return { x };
    },
    check(outcome) {
      expectExact('scales', outcome);
      expectExact('y', outcome);
    },
  };
}

export function* convertCases(): Iterable<Case> {
  for (const length of [1, 3, 8, 64, 77, 80, 1030]) yield scaledRowsCase(37, length);
  yield scaledRowsCase(1201, 64);
  for (const poison of nonFiniteValues) yield scaledRowsCase(5, 20, poison);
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
