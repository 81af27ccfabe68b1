import { type HadamardQuantizeSpec, randomKey } from '@lowbit/core';
import { around, type Case, cycle, nonFiniteValues } from '../case.ts';
import { expectClose, expectFewDifferences, ulps } from '../compare.ts';

type Format = Pick<HadamardQuantizeSpec, 'dtype' | 'bits' | 'rounding'>;

const formats: Format[] = [
  { dtype: 'f32', bits: 8, rounding: 'nearest' },
  { dtype: 'bf16', bits: 8, rounding: 'stochastic' },
  { dtype: 'f32', bits: 4, rounding: 'stochastic' },
  { dtype: 'bf16', bits: 6, rounding: 'nearest' },
  { dtype: 'f32', bits: 2, rounding: 'nearest' },
];

/** `count` rows or columns of `length` in each matrix. With `first`, the rest of `x` is zero. */
function rotationCase(
  per: HadamardQuantizeSpec['per'],
  [batch, count, length, block]: number[],
  format: Format,
  first?: number,
): Case {
  const [rows, cols] = per === 'row' ? [count, length] : [length, count];
  const label = [per, `${batch}x${rows}x${cols}`, `block=${block}`, ...Object.values(format)];
  const nonFinite = !Number.isFinite(first ?? 0);
  const size = batch * rows * cols;
  return {
    name: `hadamard-quantize ${label.join(' ')}${first === undefined ? '' : ` with ${first}`}`,
    spec: { op: 'hadamard-quantize', batch, rows, cols, per, block, ...format },
    scalars: { ...randomKey({ seed: 3 }) },
    nonFinite,
    inputs: (data) => ({
      x: first === undefined ? data.spread(size, 2) : new Float32Array(size).fill(first, 0, 1),
    }),
    check(outcome) {
      // Each stage of the transform rounds once.
      expectClose('scales', outcome, ulps(4 + Math.log2(block)));
      if (nonFinite) return;
      expectClose('codes', outcome, () => 1);
      expectFewDifferences('codes', outcome);
    },
  };
}

export function* hadamardQuantizeCases(): Iterable<Case> {
  const shapes = [
    [1, 1, 1, 1],
    [2, 3, 7, 4],
    [2, 12, 48, 16],
    [1, 20, 90, 32],
    [2, 64, 128, 64],
    ...around(64).map((size) => [2, 4, size, 64]),
    ...around(128).map((size) => [1, size, 70, 64]),
    [1, 8, 300, 128],
    [1, 4, 512, 256],
    [1, 12, 1000, 512],
    [1, 4, 2048, 2048],
  ];
  for (const per of ['row', 'column'] as const) {
    for (const [index, shape] of shapes.entries()) {
      for (const format of [formats[0], cycle(formats.slice(1), index)])
        yield rotationCase(per, shape, format);
    }
    // Several tasks for the CPU backends.
    yield rotationCase(per, [2, 132, 320, 64], formats[1]);
    yield rotationCase(per, [2, 4, 4200, 64], formats[2]);
    for (const first of [0, 1e37, ...nonFiniteValues])
      yield rotationCase(per, [2, 4, 70, 64], formats[0], first);
  }
  // One matrix of columns, and rows that a GPU holds whole, in several tiles and with a short last one.
  for (const format of formats) {
    yield rotationCase('column', [1, 144, 130, 64], format);
    yield rotationCase('row', [1, 45, 192, 64], format);
  }
  for (const first of [0, ...nonFiniteValues]) {
    yield rotationCase('column', [1, 4, 70, 64], formats[0], first);
    yield rotationCase('row', [1, 4, 128, 64], formats[0], first);
  }
  yield rotationCase('row', [1, 2, 8192, 64], formats[0]);
  yield rotationCase('row', [1, 2, 8256, 64], formats[0]);
  // Columns that are too long for their cache, in more than one strip.
  yield rotationCase('column', [1, 129, 4097, 16], formats[0]);
}
