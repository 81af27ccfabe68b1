import type { AttentionSpec } from '@lowbit/core';

type Method = Pick<AttentionSpec, 'precision' | 'queryGroup' | 'keyGroup'>;

const perToken = { queryGroup: 1, keyGroup: 1 };
const perBlock = { queryGroup: 128, keyGroup: 64 };

/** Float attention, and the four kernels of SageAttention (Zhang et al., ICLR 2025). */
export const methods = {
  f32: { precision: 'f32', ...perToken },
  'sage-t': { precision: 'i8-f16', ...perToken },
  'sage-b': { precision: 'i8-f16', ...perBlock },
  'sage-vt': { precision: 'i8', ...perToken },
  'sage-vb': { precision: 'i8', ...perBlock },
} as const satisfies Record<string, Method>;

/**
 * The `sage` methods multiply Q and K as 8-bit integers, with a scale for each token (`t`) or block
 * of tokens (`b`). Those with `v` do the same for the weights and V, which is faster, but drops
 * weights below 1/254 of a row's largest.
 */
export type AttentionMethod = keyof typeof methods;

export const attentionMethods = Object.keys(methods) as AttentionMethod[];
