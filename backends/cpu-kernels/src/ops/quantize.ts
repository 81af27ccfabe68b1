import {
  codeTable,
  type CodeTableName,
  type DequantizeSpec,
  type QuantizeSpec,
} from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

const tables = new Map<string, Float32Array>();

function tableOf(name: CodeTableName, bits: number): Float32Array {
  const key = `${name}/${bits}`;
  let table = tables.get(key);
  if (!table) {
    const { values, midpoints } = codeTable(name, bits);
    tables.set(key, (table = Float32Array.of(...values, ...midpoints)));
  }
  return table;
}

function encoded({ batch, rows, cols, group, format }: QuantizeSpec | DequantizeSpec): Field[] {
  return [
    ...[batch, rows, cols, group === 'column' ? 0 : group],
    ...[['symmetric', 'affine', 'table'].indexOf(format.kind), format.bits],
    format.kind === 'table' ? tableOf(format.table, format.bits) : 0,
    ...['codes', 'scales', 'offsets'],
  ];
}

export const quantize: Encoder<'quantize'> = (spec) => [
  ...encoded(spec),
  ...['x', spec.rounding === 'stochastic', 'key0', 'key1'],
];

export const dequantize: Encoder<'dequantize'> = (spec) => [...encoded(spec), 'y'];
