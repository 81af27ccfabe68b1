import { badInput, checkChoice, checkFlag, checkInstance, describeArgument } from '@lowbit/core';
import { type Layout, layouts } from './layout.ts';
import { type AttentionMethod, granularities, type Granularity } from './methods.ts';
import type { KeyLengths } from './padding.ts';
import { Rope } from './rope.ts';

/** Options of `attention`. */
export interface AttentionOptions {
  /** Default `sage-b`. */
  method?: AttentionMethod;
  /** Hides later keys. The last query sees every key, as decoding with a cache needs. */
  causal?: boolean;
  /** One length for each sequence, as an i32 tensor or an array. No query sees its later keys. */
  keyLengths?: KeyLengths;
  /** Multiplies the scores. Default `1 / sqrt(dim)`. */
  scale?: number;
  /** Of the inputs and the result. Default `heads-first`. */
  layout?: Layout;
  /** Rotates q and k. The last query has the position of the last key. */
  rope?: Rope;
  /** Subtracts the mean key before quantizing, which softmax does not notice. Default true. */
  smoothKeys?: boolean;
  /** Which tokens of q and k share a scale. By default the method says. */
  granularity?: Granularity;
}

/** Those that a cache takes. */
export const scoreOptionNames = ['scale', 'layout', 'rope', 'smoothKeys'] as const;

/** All but `method`. */
export const sharedOptionNames = [
  'causal',
  'keyLengths',
  ...scoreOptionNames,
  'granularity',
] as const;

/** Checks their values, even where the method has no use for one. `lengthsOn` checks `keyLengths`. */
export function checkSharedOptions(options: Omit<AttentionOptions, 'method'>): void {
  const { causal, scale, layout, rope, smoothKeys, granularity } = options;
  if (causal !== undefined) checkFlag('causal', causal);
  if (smoothKeys !== undefined) checkFlag('smoothKeys', smoothKeys);
  if (layout !== undefined) checkChoice('layout', layout, layouts);
  if (granularity !== undefined) checkChoice('granularity', granularity, granularities);
  if (rope !== undefined && rope !== null) checkInstance('rope', rope, Rope, 'a Rope');
  if (scale !== undefined && !isPositiveF32(scale)) {
    throw badInput(`scale must be positive and within f32, not ${describeArgument(scale)}`);
  }
}

export function isPositiveF32(value: unknown): boolean {
  return typeof value === 'number' && value >= 2 ** -126 && Math.fround(value) < Infinity;
}
