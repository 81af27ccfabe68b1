import {
  adamwScalarNames,
  elementCount,
  maxRank1Axes,
  type StateFormat,
  stateFormats,
} from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';
import { noTable, storedTable } from './code-table.ts';

function tablesOf(state: StateFormat): Record<'m' | 'v', Field[]> {
  switch (state) {
    case 'block8':
      return { m: storedTable('dynamic-signed', 8), v: storedTable('dynamic-unsigned', 8) };
    case 'block4':
    case 'rank1':
      return { m: storedTable('dynamic-signed', 4), v: storedTable('linear-nonzero', 4) };
    case 'f32':
    case 'companded':
      return { m: noTable, v: noTable };
  }
}

export const optimizerStep: Encoder<'optimizer-step'> = ({ shape, weights, grad, state }) => {
  const axes = state === 'rank1' ? shape : [];
  const tables = tablesOf(state);
  return [
    ...[elementCount(shape), axes.length],
    ...Array.from({ length: maxRank1Axes }, (_, axis) => axes[axis] ?? 1),
    ...[weights === 'split', grad === 'bf16', stateFormats.indexOf(state)],
    ...['param', 'correction', 'grad'],
    ...['m', 'mScales', ...tables.m],
    ...['v', 'vScales', ...tables.v],
    ...adamwScalarNames,
  ];
};
