import type { DequantizeSpec, QuantizeSpec } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';
import { noTable, storedTable } from './code-table.ts';

function encoded({ batch, rows, cols, group, format }: QuantizeSpec | DequantizeSpec): Field[] {
  return [
    ...[batch, rows, cols, group === 'column' ? 0 : group],
    ...[['symmetric', 'affine', 'table'].indexOf(format.kind), format.bits],
    ...(format.kind === 'table' ? storedTable(format.table, format.bits) : noTable),
    ...['codes', 'scales', 'offsets'],
  ];
}

export const quantize: Encoder<'quantize'> = (spec) => [
  ...encoded(spec),
  ...['x', spec.rounding === 'stochastic', 'key0', 'key1'],
];

export const dequantize: Encoder<'dequantize'> = (spec) => [...encoded(spec), 'y'];
