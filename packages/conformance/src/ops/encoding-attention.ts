import type { EncodingAttentionSpec } from '@lowbit/core';
import { type Case, nonFiniteValues, type SeededData } from '../case.ts';
import { attentionCase, type Sizes } from './attention.ts';

type Precision = EncodingAttentionSpec['precision'];
type Inputs = Record<'q' | 'k' | 'v', Float32Array>;

/**
 * Heads of tokens that lie near codes, as one code that rounds the other way would outweigh the
 * tolerance. Each group has a step of its own. The first token and the first column reach 127 steps.
 * Tokens come in opposite pairs, so their mean is 0.
 */
function nearCodes(data: SeededData, [heads, tokens, dim]: number[], group: number): Float32Array {
  const x = data.integers(heads * tokens * dim, -126, 126);
  const [jitter, steps] = [data.uniform(x.length, -0.3, 0.3), data.uniform(x.length, 0.008, 0.022)];
  for (let i = 0; i < x.length; i++) {
    const [token, col] = [Math.floor(i / dim) % tokens, i % dim];
    const step = steps[i - col - (token % group) * dim];
    if (token % 2 === 1) x[i] = -x[i - dim];
    else if (token === tokens - 1) x[i] = 0;
    else x[i] = step * (token === 0 || col === 0 ? 127 * Math.sign(jitter[i]) : x[i] + jitter[i]);
  }
  return x;
}

interface Variant {
  label: string;
  smoothKeys?: false;
  nonFinite?: true;
  change?(inputs: Inputs): void;
}

function encodingCase(
  precision: Precision,
  sizes: Sizes,
  variant: Variant = { label: 'random' },
): Case {
  const { label, smoothKeys = true, nonFinite } = variant;
  const plain = attentionCase(precision, sizes, { label, nonFinite });
  const spec = { ...plain.spec, op: 'encoding-attention', smoothKeys } as EncodingAttentionSpec;
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, queryGroup, keyGroup } = spec;
  return {
    ...plain,
    name: `encoding-${plain.name}`,
    spec,
    inputs(data) {
      const inputs = {
        q: nearCodes(data, [batch * heads, queries, dim], queryGroup),
        k: nearCodes(data, [batch * kvHeads, keys, dim], keyGroup),
        v: nearCodes(data, [batch * kvHeads, keys, valueDim], keys),
      };
      const headLength = keys * dim;
      // A mean for each column of each head, and a range for each column of the values.
      inputs.k = inputs.k.map(
        (x, i) => x + (smoothKeys ? ((i % dim) % 7) + Math.floor(i / headLength) : 0),
      );
      inputs.v = inputs.v.map((x, i) => x * (1 + ((i % valueDim) % 3)));
      variant.change?.(inputs);
      return inputs;
    },
  };
}

const perToken = { queryGroup: 1, keyGroup: 1 };

const shapes: Sizes[] = [
  { queries: 1, keys: 1, dim: 4 },
  { queries: 130, keys: 129, dim: 64, causal: true },
  { queries: 33, keys: 150, dim: 128, batch: 2, heads: 2, causal: true },
  { queries: 131, keys: 70, dim: 72, valueDim: 20, heads: 2, kvHeads: 2, ...perToken },
  { queries: 70, keys: 33, dim: 12, valueDim: 100, causal: true, ...perToken },
  { queries: 9, keys: 2200, dim: 8 },
  // A backend may leave these to the decomposition.
  { dim: 19, valueDim: 7 },
  { queries: 40, keys: 140, queryGroup: 40, keyGroup: 140 },
  { queries: 2, keys: 520, dim: 132, valueDim: 4, keyGroup: 520 },
];

const scaleValues = (factorOf: (index: number) => number) => (inputs: Inputs) =>
  inputs.v.forEach((x, i) => (inputs.v[i] = x * factorOf(i)));

const variants: Variant[] = [
  { label: 'unsmoothed', smoothKeys: false },
  { label: 'equal keys', change: ({ k }) => void k.fill(3) },
  { label: 'zero queries and values', change: ({ q, v }) => void [q.fill(0), v.fill(0)] },
  { label: 'huge values', change: scaleValues(() => 2 ** 100) },
  { label: 'tiny values', change: scaleValues(() => 2 ** -100) },
  { label: 'values whose sums pass f16', change: ({ q, v }) => void [q.fill(0), v.fill(1100)] },
  { label: 'huge scores', change: ({ q }) => q.forEach((x, i) => (q[i] = x * 2 ** 40)) },
  ...(['q', 'k', 'v'] as const).flatMap((name) =>
    nonFiniteValues.slice(0, 2).map((poison): Variant => ({
      label: `with ${poison} in ${name}`,
      nonFinite: true,
      change: (inputs) => void (inputs[name][18] = poison),
    })),
  ),
];

export function* encodingAttentionCases(): Iterable<Case> {
  for (const precision of ['i8-f16', 'i8'] as const) {
    for (const sizes of shapes) yield encodingCase(precision, sizes);
    for (const variant of variants) yield encodingCase(precision, { valueDim: 64 }, variant);
  }
}
