import { attentionPrecisions, type AttentionSpec, operandsOf } from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { around, type Case, cycle, nonFiniteValues, type SeededData } from '../case.ts';
import { expectNear, expectVisible } from '../compare.ts';

export type Sizes = Partial<Omit<AttentionSpec, 'op' | 'precision'>>;
type Precision = AttentionSpec['precision'];

/**
 * Relative L2 over the output, and the largest error as a share of the largest value. A fast
 * exponential moves some rounded weights by a step; the methods' own error is several times larger.
 */
const tolerances = {
  f32: { overall: 1e-5, worst: 1e-4 },
  'i8-f16': { overall: 1e-3, worst: 3e-3 },
  i8: { overall: 3e-3, worst: 3e-2 },
};

function randomInputs(spec: AttentionSpec, data: SeededData): Record<string, Float32Array> {
  const inputs: Record<string, Float32Array> = {};
  for (const [name, { dtype, length, access }] of Object.entries(operandsOf(spec))) {
    if (access === 'write') continue;
    if (name.endsWith('Scales')) inputs[name] = data.uniform(length, 0.008, 0.022);
    else inputs[name] = dtype === 'i8' ? data.integers(length, -127, 127) : data.normal(length);
  }
  return inputs;
}

interface Variant {
  label: string;
  /** Multiplies the usual scale. */
  sharpness?: number;
  change?(inputs: Record<string, Float32Array>, data: SeededData): void;
  nonFinite?: boolean;
}

export function attentionCase(
  precision: Precision,
  sizes: Sizes,
  variant: Variant = { label: 'random' },
): Case {
  const { dim = 16 } = sizes;
  const spec: AttentionSpec = {
    op: 'attention',
    ...{ batch: 1, heads: 1, kvHeads: 1, queries: 20, keys: 70, dim, valueDim: dim, causal: false },
    ...{ queryGroup: 128, keyGroup: 64 },
    ...sizes,
    ...(precision === 'f32' && { queryGroup: 1, keyGroup: 1 }),
    precision,
  };
  const { batch, heads, kvHeads, queries, keys, valueDim, causal, queryGroup, keyGroup } = spec;
  return {
    name:
      `attention ${precision} heads=${batch}x${heads}/${kvHeads} tokens=${queries}x${keys} ` +
      `dim=${dim}/${valueDim} groups=${queryGroup}/${keyGroup}${causal ? ' causal' : ''} ${variant.label}`,
    spec,
    scalars: { scale: Math.fround((variant.sharpness ?? 1) / Math.sqrt(dim)) },
    nonFinite: variant.nonFinite,
    inputs(data): Arrays {
      const inputs = randomInputs(spec, data);
      variant.change?.(inputs, data);
      return inputs;
    },
    check: (outcome) =>
      variant.nonFinite
        ? expectVisible('out', outcome)
        : expectNear('out', outcome, tolerances[precision]),
  };
}

const perToken = { queryGroup: 1, keyGroup: 1 };

const shapes: Sizes[] = [
  { queries: 1, keys: 1, dim: 1 },
  ...[1, 2, 9, ...around(16, 64, 128)].flatMap((size, i): Sizes[] => [
    { queries: size, keys: size, causal: true, ...(i % 2 === 0 && perToken) },
    { queries: cycle([5, 33, 70], i), keys: size, ...(i % 2 === 1 && perToken) },
  ]),
  ...[1, 3, 8, 31, 32, 40, 64, 65, 96, 128, 129, 256, 520].map((dim) => ({ dim })),
  { dim: 24, valueDim: 7 },
  { dim: 5, valueDim: 130 },
  { queries: 1, keys: 1001, dim: 64, causal: true, heads: 4, kvHeads: 2 },
  { queries: 1, keys: 130, dim: 77, valueDim: 150, heads: 2, kvHeads: 2, ...perToken },
  { queries: 2, keys: 65, dim: 19, causal: true, batch: 2, heads: 2, keyGroup: 24 },
  { queries: 3, keys: 2, causal: true },
  // A GPU splits the keys of few queries, and gives a block several spans when there are many.
  { queries: 3, keys: 385, dim: 144, valueDim: 264, causal: true, heads: 3, keyGroup: 24 },
  { queries: 1, keys: 16_500, valueDim: 8, ...perToken },
  { queries: 33, keys: 150, causal: true, batch: 2, heads: 6, kvHeads: 2 },
  { queries: 150, keys: 33, causal: true, heads: 2, kvHeads: 2 },
  { queries: 50, keys: 100, queryGroup: 7, keyGroup: 24, heads: 3 },
  { queries: 200, keys: 200, queryGroup: 500, keyGroup: 128 },
  { queries: 260, keys: 330, dim: 64, heads: 2, kvHeads: 2 },
  { queries: 300, keys: 300, dim: 32, heads: 2, causal: true, ...perToken },
];

function* specialCases(precision: Precision): Iterable<Case> {
  const quantized = precision !== 'f32';
  const sizes = { queries: 37, keys: 140, dim: 32, ...perToken };
  const extreme = quantized ? 127 : 1;
  const variants: Variant[] = [
    { label: 'sharp', sharpness: 12 },
    { label: 'zero keys', change: ({ k, kScales }) => void [k.fill(0), kScales?.fill(0)] },
    { label: 'zero values', change: ({ v, vScales }) => void [v.fill(0), vScales?.fill(0)] },
    {
      label: 'far below zero',
      sharpness: 30,
      change({ q, k, qScales, kScales }) {
        q.fill(extreme);
        k.fill(-extreme);
        for (const scales of [qScales, kScales]) scales?.fill(1 / 128);
      },
    },
    {
      label: 'large equal values',
      change: ({ q, v }) => void [q.fill(0), v.fill(precision === 'i8' ? -127 : 60_000)],
    },
  ];
  const decoding = { ...sizes, queries: 2, keys: 300 };
  for (const variant of variants)
    for (const each of [sizes, decoding]) yield attentionCase(precision, each, variant);
  const targets = quantized
    ? ['qScales', 'kScales', precision === 'i8' ? 'vScales' : 'v']
    : ['q', 'k', 'v'];
  for (const target of targets) {
    for (const poison of nonFiniteValues.slice(0, 2)) {
      const change = (inputs: Record<string, Float32Array>) => void (inputs[target][18] = poison);
      const variant = { label: `with ${poison} in ${target}`, change, nonFinite: true };
      yield attentionCase(precision, sizes, variant);
      if (target !== 'qScales') yield attentionCase(precision, decoding, variant);
    }
  }
}

/** Kernels may add small codes in 16 bits. These lie on both sides of where that is exact. */
function* smallCodeCases(): Iterable<Case> {
  const sizes = { queries: 40, keys: 200, dim: 32 };
  const bellShaped: Variant = {
    label: 'bell-shaped codes',
    sharpness: 8,
    change({ q, k, v }, data) {
      for (const codes of [q, k, v]) {
        codes.set(data.normal(codes.length, 22).map(Math.round));
      }
      for (let i = 0; i < k.length; i += 101) k.fill(i % 2 ? 127 : -127, i, i + 9);
    },
  };
  yield attentionCase('i8', sizes, bellShaped);
  yield attentionCase('i8-f16', { ...sizes, causal: true }, bellShaped);
  for (const size of [46, 47, 63, 64]) {
    yield attentionCase('i8', sizes, {
      label: `codes of size ${size}`,
      change({ q, k, v, qScales, kScales }) {
        // The first key leads, and gives all others a weight of 88.
        q.fill(size);
        k.fill(size - 1).fill(size, 0, sizes.dim);
        v.forEach((_, i) => (v[i] = i % 2 ? size : -size));
        qScales.fill(0.1 / size);
        kScales.fill(0.64);
      },
    });
  }
}

/** f16 values with a scale for each key, in outputs of one size, so that no row hides another. */
function* scaledValueCases(): Iterable<Case> {
  const exponents: Record<string, (key: number) => number> = {
    'of 1': () => 0,
    huge: (key) => 90 + (key % 5),
    'tiny and zero': (key) => (key % 7 === 3 ? -Infinity : -90 - (key % 5)),
    'from the second tile on': (key) => (key % 140 < 70 ? 0 : key % 4),
  };
  const layouts: Sizes[] = [
    { queries: 37, keys: 140, dim: 32, causal: true },
    { queries: 1, keys: 131, keyCapacity: 140, heads: 4, kvHeads: 2, valueDim: 77, ...perToken },
    { queries: 1, keys: 270, keyCapacity: 280, heads: 4, kvHeads: 2, ...perToken },
  ];
  const scaledCase = (sizes: Sizes, label: string) => {
    const change: Variant['change'] = ({ vScales }) =>
      vScales.forEach((_, key) => (vScales[key] = 2 ** exponents[label](key)));
    const variant = { label: `with scales ${label}`, change };
    return attentionCase('i8-f16', { ...sizes, scaledValues: true }, variant);
  };
  for (const sizes of layouts) {
    for (const label of Object.keys(exponents)) yield scaledCase(sizes, label);
  }
  for (const valueDim of [7, 12, 68, 128]) yield scaledCase({ valueDim }, 'huge');
  yield attentionCase(
    'i8-f16',
    { queries: 20, keys: 140, scaledValues: true, ...perToken },
    {
      label: 'with a huge scale on a faint key',
      change({ q, k, qScales, kScales, vScales }) {
        // Its weight is about 2^-30 of the others', and its scale makes up for that.
        q.fill(1);
        k.fill(0).fill(-1, 70 * 16, 71 * 16);
        qScales.fill(1);
        kScales.fill(5.2);
        vScales.fill(1).fill(2 ** 33, 70, 71);
      },
    },
  );
}

/** Enough work for a GPU's blocks to take several jobs each, and sums that would overflow an i32. */
function* longCases(): Iterable<Case> {
  const manyHeads = { batch: 3, heads: 23, queries: 200, keys: 70, dim: 4, causal: true };
  yield attentionCase('i8', manyHeads);
  yield attentionCase('i8-f16', { queries: 200, keys: 650, dim: 128, causal: true });
  yield attentionCase(
    'i8',
    { queries: 3, keys: 2 ** 17 + 4000, dim: 2 },
    {
      label: 'large equal values',
      change({ q, k, v }) {
        // Only the last query tells keys apart, and it prefers the last one.
        q.fill(0).fill(3, 4);
        k.fill(0).fill(127, -2);
        v.fill(127);
      },
    },
  );
}

export function* attentionCases(): Iterable<Case> {
  for (const precision of attentionPrecisions) {
    for (const sizes of shapes) yield attentionCase(precision, sizes);
    yield* specialCases(precision);
    for (const keyGroup of [1, 64]) {
      const cache = {
        queries: 2,
        keys: 70,
        keyCapacity: 200,
        heads: 4,
        kvHeads: 2,
        causal: true,
        keyGroup,
      };
      yield attentionCase(precision, cache, { label: `in a cache, keyGroup=${keyGroup}` });
    }
  }
  yield* smallCodeCases();
  yield* scaledValueCases();
  yield* longCases();
}
