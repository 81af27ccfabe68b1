import type { Encoder } from '../call.ts';

export const ssd: Encoder<'ssd'> = (spec) => [
  ...[spec.batch, spec.tokens, spec.heads, spec.headDim, spec.groups, spec.stateDim],
  ...[Math.min(spec.chunk, spec.tokens), spec.precision === 'i8'],
  ...['x', 'dt', 'a', 'b', 'c', 'skip', 'scales', 'state', 'y'],
];
