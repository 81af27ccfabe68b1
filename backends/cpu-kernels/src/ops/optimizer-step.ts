import {
  adamwScalarNames,
  elementCount,
  LowbitError,
  maxRank1Axes,
  type StateFormat,
  stateFormats,
} from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';
import { noTable, storedTable } from './code-table.ts';
import { checkSplitFormat } from './split.ts';

const lacks = (what: string) =>
  new LowbitError('unsupported', `the CPU kernels have no optimizer step with ${what}`);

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
    default:
      throw lacks(`${state} state`);
  }
}

export const optimizerStep: Encoder<'optimizer-step'> = (spec) => {
  const { rule, shape, weights, grad, state } = spec;
  if (rule !== 'adamw') throw lacks(`the ${rule} rule`);
  if (grad === 'f16') throw lacks('f16 gradients');
  if (spec.varianceFloor) throw lacks('a variance floor');
  if (weights === 'split') checkSplitFormat(spec);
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
