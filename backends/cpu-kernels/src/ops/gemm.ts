import { bitsOf, type GemmOperand } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

function side(name: 'a' | 'b', { dtype, layout, scales }: GemmOperand): Field[] {
  return [
    bitsOf(dtype),
    ['rows', 'transposed', 'prepacked'].indexOf(layout),
    ['none', 'tensor', 'row'].indexOf(scales),
    ...[name, `${name}Scales`, `${name}Offsets`],
  ];
}

export const gemm: Encoder<'gemm'> = ({ batch, m, n, k, a, b, result }) => [
  ...[batch, m, n, k],
  ...side('a', a),
  ...side('b', b),
  ...[result === 'i32', 'c'],
];

export const prepack: Encoder<'prepack'> = ({ n, k, dtype, layout }) => [
  ...[n, k, bitsOf(dtype), layout === 'transposed'],
  ...['b', 'packed'],
];
