import {
  type CodeFormat,
  codeTable,
  type GroupLayout,
  type QuantizeSpec,
  randomKey,
  randomUniform,
  type Rounding,
} from '@lowbit/core';
import { tabulate } from '@lowbit/reference/arrays';
import { encoderOf, groupOf, measure, quantize } from '@lowbit/reference/ops/quantize';
import {
  around,
  type Case,
  cycle,
  nonFiniteValues,
  type Outcome,
  type SeededData,
} from '../case.ts';
import { expectClose, expectExact, mismatch, ulps } from '../compare.ts';

const key = randomKey({ seed: 7, stream: 1, step: 2 });

const mainFormats: CodeFormat[] = [
  { kind: 'symmetric', bits: 8 },
  { kind: 'affine', bits: 8 },
  { kind: 'symmetric', bits: 4 },
  { kind: 'table', bits: 4, table: 'dynamic-signed' },
  { kind: 'affine', bits: 2 },
  { kind: 'table', bits: 8, table: 'dynamic-signed' },
  { kind: 'affine', bits: 1 },
];

const otherFormats: CodeFormat[] = [
  ...[2, 3, 5, 6, 7].map((bits) => ({ kind: 'symmetric', bits }) as const),
  ...[3, 4, 5, 7].map((bits) => ({ kind: 'affine', bits }) as const),
  ...[2, 3, 4, 6, 8].flatMap((bits) =>
    (['dynamic-unsigned', 'linear-nonzero'] as const).map(
      (table) => ({ kind: 'table', bits, table }) as const,
    ),
  ),
  ...[2, 5].map((bits) => ({ kind: 'table', bits, table: 'dynamic-signed' }) as const),
];

const flat = (cols: number, group = cols): GroupLayout => ({ batch: 1, rows: 1, cols, group });
const byRow = (rows: number, cols: number, group = cols): GroupLayout => ({
  batch: 2,
  rows,
  cols,
  group,
});
const byColumn = (rows: number, cols: number): GroupLayout => ({
  batch: 2,
  rows,
  cols,
  group: 'column',
});

/** A code may differ only where the scaled value is within a few ULP of a rounding boundary. */
function checkCodes(spec: QuantizeSpec, outcome: Outcome): void {
  const { scales, scaled } = measure(spec, outcome.inputs.x);
  const encode = encoderOf(spec.format);
  const { codes } = outcome.actual;
  for (let i = 0; i < codes.length; i++) {
    if (codes[i] === outcome.expected.codes[i] || !Number.isFinite(scales[groupOf(spec, i)]))
      continue;
    const uniform =
      spec.rounding === 'stochastic' ? randomUniform(key.key0, key.key1, i) : undefined;
    // Adding the random number, or recentring a code, rounds at the size of the largest code.
    const slack = ulps(8)(spec.format.kind === 'table' ? scaled[i] : 2 ** spec.format.bits);
    const [least, most] = [encode(scaled[i] - slack, uniform), encode(scaled[i] + slack, uniform)];
    if (codes[i] < least || codes[i] > most) throw mismatch('codes', i, outcome);
  }
}

function nameOf({
  batch,
  rows,
  cols,
  group,
  format,
}: Omit<QuantizeSpec, 'op' | 'rounding'>): string {
  const kind = format.kind === 'table' ? format.table : format.kind;
  return `${kind}-${format.bits} ${batch}x${rows}x${cols} group=${group}`;
}

type Fill = (data: SeededData, length: number, layout: GroupLayout) => Float32Array;

const fills = {
  random: (data, length) => data.spread(length, 3),
  /** Groups in turn are zero, constant, negative, too small for a scale, tiny, huge and ordinary. */
  'special groups': (data, length, layout) =>
    data.normal(length).map((value, i) => {
      const choices = [
        0,
        -2.5,
        -1 - Math.abs(value),
        value * 1e-40,
        value * 1e-30,
        value * 1e37,
        value,
      ];
      return cycle(choices, groupOf(layout, i));
    }),
  zeros: (_, length) => new Float32Array(length),
} satisfies Record<string, Fill>;

export function* bothWays(
  layout: GroupLayout,
  format: CodeFormat,
  rounding: Rounding,
  label = 'random',
  fill: Fill = fills.random,
  nonFinite = false,
): Iterable<Case> {
  const spec: QuantizeSpec = { op: 'quantize', ...layout, format, rounding };
  const values = (data: SeededData) => fill(data, layout.batch * layout.rows * layout.cols, layout);
  const largest = (arrays: Outcome['inputs'], group: number) =>
    Math.abs(arrays.offsets[group]) + 2 ** format.bits * arrays.scales[group];
  yield {
    name: `quantize ${nameOf(spec)} ${rounding} ${label}`,
    spec,
    scalars: { ...key },
    nonFinite,
    inputs: (data) => ({ x: values(data) }),
    check(outcome) {
      expectClose('scales', outcome, ulps(4));
      checkCodes(spec, outcome);
      if (format.kind !== 'affine' || nonFinite) return;
      // A backend that flushes subnormals sees a least value of 0 among them.
      expectClose(
        'offsets',
        outcome,
        (_, group) => ulps(4)(largest(outcome.expected, group)) + 2 ** -126,
      );
    },
  };
  if (rounding === 'stochastic') return;
  yield {
    name: `dequantize ${nameOf(spec)} ${label}`,
    spec: { op: 'dequantize', ...layout, format },
    nonFinite,
    inputs: (data) => quantize(spec, { x: values(data) }, {}),
    check: (outcome) =>
      expectClose('y', outcome, (y, i) => {
        const size = format.kind === 'affine' ? largest(outcome.inputs, groupOf(layout, i)) : y;
        return ulps(2)(size) + 2 ** -126;
      }),
  };
}

/** With a scale of exactly 1, ties have one right code. */
function tieCase(format: CodeFormat, x: Float32Array): Case {
  const spec: QuantizeSpec = { op: 'quantize', ...flat(x.length), format, rounding: 'nearest' };
  return {
    name: `quantize ${nameOf(spec)} ties`,
    spec,
    inputs: () => ({ x }),
    check: (outcome) => expectExact('codes', outcome),
  };
}

/** With a scale of 1, values just clear of each side of every midpoint. */
const besideMidpoints =
  (midpoints: Float32Array): Fill =>
  (_, length) =>
    tabulate(
      length,
      (i) => (midpoints[i >> 1] ?? 1) * (i === length - 1 ? 1 : 1 + (i % 2 ? 1.5e-6 : -1.5e-6)),
    );

export function* quantizeCases(): Iterable<Case> {
  const roundings = ['nearest', 'stochastic'] as const;
  for (const format of [...mainFormats, ...otherFormats]) {
    for (const rounding of roundings) yield* bothWays(byRow(3, 77), format, rounding);
  }
  for (const format of [...mainFormats, ...otherFormats]) {
    if (format.kind !== 'table') continue;
    const { midpoints } = codeTable(format.table, format.bits);
    yield* bothWays(
      flat(2 * midpoints.length + 1),
      format,
      'nearest',
      'beside midpoints',
      besideMidpoints(midpoints),
    );
  }
  const ragged = [
    ...[1, 2, 3, ...around(8, 16, 64), 1025].map((cols) => flat(cols)),
    ...[1, 5, ...around(32, 128), 256, 2048].map((group) => flat(4133, group)),
    ...[1, 3, 31, 64, 129, 4099].map((cols) => byRow(5, cols)),
    byRow(3, 100, 32),
    byRow(3, 101, 7),
    byRow(1, 20_000, 8192),
    ...[1, 3, ...around(16, 64), 259].map((cols) => byColumn(19, cols)),
    byColumn(1, 40),
    byColumn(1030, 5),
    byColumn(3, 4200),
    byRow(9, 96, 32),
    byRow(3, 384, 128),
    byRow(1, 40_001, 33_333),
  ];
  for (const [index, layout] of ragged.entries()) {
    for (const turn of [0, 3]) {
      yield* bothWays(layout, cycle(mainFormats, index + turn), cycle(roundings, index + turn));
    }
  }
  // Kernels have paths of their own for powers of two. These are the ones that `ragged` lacks.
  for (const [index, group] of [2, 4, 8, 16, 64, 512, 1024, 4096].entries()) {
    for (const turn of [0, 1, 3]) {
      const layout = flat(2 * group + 41, group);
      yield* bothWays(layout, cycle(mainFormats, turn), cycle(roundings, index + turn));
    }
  }
  // Runs of whole vectors, whose scales the CPU backends find by a product and not a quotient.
  for (const layout of [byRow(7, 96), byRow(9, 1056), byRow(2, 4800, 160), byRow(1, 32_800)]) {
    for (const format of mainFormats.slice(0, 3)) yield* bothWays(layout, format, 'nearest');
  }
  // Whole tiles of a GPU, and the last ones short, at every width.
  for (const layout of [flat(8320), byRow(35, 128), { ...byColumn(70, 144), batch: 1 }]) {
    for (const [index, format] of mainFormats.entries())
      yield* bothWays(layout, format, index === 1 ? 'stochastic' : 'nearest');
    for (const format of [mainFormats[0], mainFormats[1], mainFormats[5]]) {
      yield* bothWays(layout, format, 'nearest', 'special groups', fills['special groups']);
      for (const poison of nonFiniteValues) {
        const fill: Fill = (data, length) => data.normal(length).fill(poison, 200, 201);
        yield* bothWays(layout, format, 'nearest', `with ${poison}`, fill, true);
      }
    }
  }
  const nearTies = besideMidpoints(codeTable('dynamic-signed', 8).midpoints);
  yield* bothWays(flat(512), mainFormats[5], 'nearest', 'beside midpoints', nearTies);
  const large = [flat(270_001), flat(270_001, 128), byRow(131, 1031), byColumn(1031, 131)];
  for (const [index, layout] of large.entries()) {
    yield* bothWays(layout, mainFormats[1], 'stochastic');
    yield* bothWays(layout, cycle(mainFormats, index + 2), 'nearest');
  }
  // More matrices than the CPU backends take at one time, which end within a byte.
  yield* bothWays({ ...byColumn(2001, 33), batch: 9 }, mainFormats[2], 'stochastic');
  for (const [index, format] of mainFormats.entries()) {
    for (const layout of [byRow(7, 45), byColumn(11, 23)]) {
      yield* bothWays(layout, format, 'nearest', 'special groups', fills['special groups']);
    }
    yield* bothWays(flat(70), format, cycle(roundings, index), 'zeros', fills.zeros);
  }
  for (const [index, format] of mainFormats.slice(0, 4).entries()) {
    for (const [turn, poison] of nonFiniteValues.entries()) {
      const layout = cycle([byRow(3, 70), byColumn(35, 6), flat(70_001)], index + turn);
      const fill: Fill = (data, length) =>
        data.normal(length).fill(poison, 68 - 30 * turn, 69 - 30 * turn);
      yield* bothWays(layout, format, 'nearest', `with ${poison}`, fill, true);
    }
  }
  yield tieCase({ kind: 'symmetric', bits: 2 }, Float32Array.of(1, 0.5, -0.5, 0.75, -1));
  yield tieCase({ kind: 'affine', bits: 1 }, Float32Array.of(0, 0.5, 1, 0.75));
  const { midpoints } = codeTable('linear-nonzero', 4);
  yield tieCase(
    { kind: 'table', bits: 4, table: 'linear-nonzero' },
    tabulate(16, (i) => midpoints[i] ?? 1),
  );
}
