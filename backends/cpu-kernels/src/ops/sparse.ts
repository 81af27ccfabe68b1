import { bitsOf, featureTypes, type SddmmSpec, type SpmmSpec } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

function adjacency({ rows, edges, sources }: SpmmSpec | SddmmSpec): Field[] {
  return [rows, edges, 'rowStarts', sources, 'columns'];
}

export const spmm: Encoder<'spmm'> = (spec) => {
  const { batch, heads, cols, features, weights } = spec;
  const bits = weights === 'none' ? 0 : bitsOf(weights);
  return [
    ...adjacency(spec),
    batch,
    ...(weights === 'none' ? [1, heads * cols] : [heads, cols]),
    featureTypes.indexOf(features),
    ...[bits, weights.startsWith('u') ? 2 ** bits - 1 : -1, 'weights', 'edgeIds'],
    ...['x', 'rowScales', 'colScales', 'y'],
  ];
};

export const sddmm: Encoder<'sddmm'> = (spec) => [
  ...adjacency(spec),
  ...[spec.heads, spec.cols, featureTypes.indexOf(spec.features), spec.combine === 'add'],
  ...['a', 'b', 'aScale', 'bScale', 'y'],
];

export const edgeSoftmax: Encoder<'edge-softmax'> = ({ rows, edges, heads }) => [
  ...[rows, edges, 'rowStarts', heads],
  ...['x', 'dy', 'y'],
];
