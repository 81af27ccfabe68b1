import {
  type AttentionForwardSpec,
  type AttentionSpec,
  fromF16,
  keyTile,
  roundTiesToEven,
  type Scalars,
  toF16,
  withKeys,
} from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';

/** Keeps the 11 significant bits of an f16, however small `p` is. */
function withHalfDigits(p: number): number {
  return p > 0 && p < 2 ** -14 ? withHalfDigits(p * 2 ** 14) / 2 ** 14 : fromF16(toF16(p));
}

const roundedWeight = {
  f32: (p: number) => p,
  'i8-f16': withHalfDigits,
  i8: (p: number) => roundTiesToEven(127 * p) / 127,
};

export function kvHeadOf({ heads, kvHeads }: AttentionSpec, head: number): number {
  return Math.floor(head / (heads / kvHeads));
}

/** One query's scores for the keys that it sees. `head` counts across the batch. */
export function scoresOf(
  spec: AttentionSpec,
  inputs: Arrays,
  scale: number,
  head: number,
  query: number,
) {
  const { queries, keys, dim, queryGroup, keyGroup, keyCapacity = keys } = spec;
  const { q, k, qScales, kScales, keyLengths } = inputs;
  const kvHead = kvHeadOf(spec, head);
  const reach = spec.causal ? Math.max(0, query + keys - queries + 1) : keys;
  const visible = clamp(keyLengths?.[Math.floor(head / spec.heads)] ?? keys, 0, reach);
  return new Float64Array(visible).map((_, key) => {
    const [qStart, kStart] = [(head * queries + query) * dim, (kvHead * keyCapacity + key) * dim];
    let sum = 0;
    for (let d = 0; d < dim; d++) sum += q[qStart + d] * k[kStart + d];
    if (spec.precision === 'f32') return sum * scale;
    const qScale = qScales[head * Math.ceil(queries / queryGroup) + Math.floor(query / queryGroup)];
    const kScale = kScales[kvHead * Math.ceil(keyCapacity / keyGroup) + Math.floor(key / keyGroup)];
    return sum * qScale * kScale * scale;
  });
}

/** One row of the output. `head` counts across the batch. */
export function attendRow(
  spec: AttentionSpec,
  inputs: Arrays,
  scale: number,
  head: number,
  query: number,
): Float64Array {
  const { keys, valueDim, precision, keyCapacity = keys } = spec;
  const { v, vScales } = inputs;
  const kvHead = kvHeadOf(spec, head);
  const scores = scoresOf(spec, inputs, scale, head, query);
  let sums = new Float64Array(valueDim);
  if (scores.length === 0) return sums;
  let max = -Number.MAX_VALUE;
  let denominator = 0;
  for (let start = 0; start < scores.length; start += keyTile) {
    const tile = scores.subarray(start, start + keyTile);
    const newMax = Math.max(max, ...tile);
    const shrink = Math.exp(max - newMax);
    sums = sums.map((sum) => sum * shrink);
    denominator *= shrink;
    max = newMax;
    for (const [offset, score] of tile.entries()) {
      const p = Math.exp(score - max);
      const key = kvHead * keyCapacity + start + offset;
      const weight = roundedWeight[precision](p) * (spec.scaledValues ? vScales[key] : 1);
      const vStart = key * valueDim;
      denominator += p;
      for (let d = 0; d < valueDim; d++) sums[d] += weight * v[vStart + d];
    }
  }
  return sums.map(
    (sum, d) => (sum * (precision === 'i8' ? vScales[kvHead * valueDim + d] : 1)) / denominator,
  );
}

export function attention(spec: AttentionSpec, inputs: Arrays, { scale }: Scalars): Arrays {
  const { batch, heads, queries, valueDim } = spec;
  const out = new Float32Array(batch * heads * queries * valueDim);
  for (let row = 0; row < batch * heads * queries; row++) {
    out.set(
      attendRow(spec, inputs, scale, Math.floor(row / queries), row % queries),
      row * valueDim,
    );
  }
  return { out };
}

export function attentionForward(
  given: AttentionForwardSpec,
  inputs: Arrays,
  scalars: Scalars,
): Arrays {
  const spec = withKeys(given, scalars.keys);
  const { batch, heads, queries } = spec;
  const results = attention(spec, inputs, scalars);
  if (!given.logSumExp) return results;
  const logSumExp = tabulate(batch * heads * queries, (row) => {
    const scores = scoresOf(spec, inputs, scalars.scale, Math.floor(row / queries), row % queries);
    if (scores.length === 0) return 0;
    const max = scores.reduce((a, b) => Math.max(a, b));
    return max + Math.log(scores.reduce((sum, score) => sum + Math.exp(score - max), 0));
  });
  return { ...results, logSumExp };
}
