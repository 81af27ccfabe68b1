import { bitsOf, type GemmOperand, type MixedOperand, type MixedProduct } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

function side(name: 'a' | 'b', operand: GemmOperand | MixedOperand): Field[] {
  const { dtype, layout, scales, block } = { scales: 'none', block: 0, ...operand };
  return [
    bitsOf(dtype),
    ['rows', 'transposed', 'prepacked'].indexOf(layout),
    ['none', 'tensor', 'row'].indexOf(scales),
    block,
    ...[name, `${name}Scales`, `${name}Offsets`],
  ];
}

export const gemm: Encoder<'gemm'> = ({ batch, m, n, k, a, b, result }) => [
  ...[batch, m, n, k],
  ...side('a', a),
  ...side('b', b),
  ...[result === 'i32', 'c'],
];

export const mixedGemm = ({ batch, m, n, k, a, b }: MixedProduct): Field[] => [
  ...[batch, m, n, k],
  ...side('a', a),
  ...side('b', b),
  ...[false, 'c'],
];

export const prepack: Encoder<'prepack'> = ({ n, k, dtype, layout }) => [
  ...[n, k, bitsOf(dtype), layout === 'transposed'],
  ...['b', 'packed'],
];
