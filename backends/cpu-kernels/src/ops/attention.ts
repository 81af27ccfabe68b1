import { attentionPrecisions } from '@lowbit/core';
import type { Encoder } from '../call.ts';

export const attention: Encoder<'attention'> = (spec) => [
  ...[spec.batch, spec.heads, spec.kvHeads, spec.queries, spec.keys, spec.dim, spec.valueDim],
  ...[spec.causal, attentionPrecisions.indexOf(spec.precision), spec.queryGroup, spec.keyGroup],
  spec.keyCapacity ?? spec.keys,
  ...['q', 'k', 'v', 'qScales', 'kScales', 'vScales', 'out', 'scale'],
];
