import { type AttentionSpec, checkChoice } from '@lowbit/core';

export const granularities = ['token', 'block', 'tensor'] as const;

/** Which tokens of a head share a scale: none, 128 queries or 64 keys, or all. */
export type Granularity = (typeof granularities)[number];

type Lengths = Pick<AttentionSpec, 'queries' | 'keys'>;

/** Float attention, and the four kernels of SageAttention (Zhang et al., ICLR 2025). */
const methods = {
  f32: { precision: 'f32', granularity: 'token' },
  'sage-t': { precision: 'i8-f16', granularity: 'token' },
  'sage-b': { precision: 'i8-f16', granularity: 'block' },
  'sage-vt': { precision: 'i8', granularity: 'token' },
  'sage-vb': { precision: 'i8', granularity: 'block' },
} as const;

/**
 * The `sage` methods multiply Q and K as 8-bit integers, with a scale for each token (`t`) or block
 * of tokens (`b`). Those with `v` do the same for the weights and V, which is faster, but drops
 * weights below 1/254 of a row's largest.
 */
export type AttentionMethod = keyof typeof methods;

export const attentionMethods = Object.keys(methods) as AttentionMethod[];

export function groupsOf(granularity: Granularity, { queries, keys }: Lengths) {
  const groups = { token: [1, 1], block: [128, 64], tensor: [queries, keys] };
  const [queryGroup, keyGroup] = groups[granularity];
  return { queryGroup, keyGroup };
}

/** The part of the kernel's spec that a method fixes. */
export function kernelOf(method: AttentionMethod, lengths: Lengths, granularity?: Granularity) {
  checkChoice('method', method, attentionMethods);
  const { precision, granularity: own } = methods[method];
  return { precision, ...groupsOf(precision === 'f32' ? own : (granularity ?? own), lengths) };
}
