import { attentionPrecisions, type AttentionSpec, ropePairs, withKeys } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

function forwardFields(spec: AttentionSpec, keys: Field): Field[] {
  return [
    ...[spec.batch, spec.heads, spec.kvHeads, spec.queries, keys, spec.dim, spec.valueDim],
    ...[spec.causal, attentionPrecisions.indexOf(spec.precision), spec.queryGroup, spec.keyGroup],
    spec.keyCapacity ?? spec.keys,
    ...['q', 'k', 'v', 'qScales', 'kScales', 'vScales', 'keyLengths', 'out', 'logSumExp', 'scale'],
  ];
}

export const attention: Encoder<'attention'> = (spec) => forwardFields(spec, spec.keys);

export const attentionForward: Encoder<'attention-forward'> = (spec) =>
  forwardFields(withKeys(spec), 'keys');

export const attentionBackward: Encoder<'attention-backward'> = (spec) => [
  ...[spec.batch, spec.heads, spec.kvHeads, spec.queries, spec.keys, spec.dim, spec.valueDim],
  spec.causal,
  ...['q', 'k', 'v', 'keyLengths', 'out', 'logSumExp', 'dout', 'dq', 'dk', 'dv', 'scale'],
];

export const rope: Encoder<'rope'> = ({ outer, tokens, dim, rotaryDim, pairs, inverse }) => [
  ...[outer, tokens, dim, rotaryDim, ropePairs.indexOf(pairs), inverse],
  ...['x', 'cos', 'sin', 'y', 'start'],
];
