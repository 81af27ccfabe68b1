import {
  elementCount,
  floatTypes,
  maxRank1Axes,
  polarCodebook,
  polarPairBits,
  ruleScalarNames,
  stateBlockSize,
  type StateFormat,
  stateFormats,
  updateRules,
} from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';
import { noTable, storedTable } from './code-table.ts';
import { splitFormat } from './split.ts';

const codebooks = new Map<string, Float32Array>();

function storedCodebook(kind: 'signed' | 'unsigned', bits: 3 | 4): Float32Array {
  const key = `${kind}/${bits}`;
  const codebook = codebooks.get(key) ?? polarCodebook(kind, bits);
  codebooks.set(key, codebook);
  return codebook;
}

/** A moment's table and codebook. */
function constantsOf(moment: 'm' | 'v', state: StateFormat): Field[] {
  const sign = moment === 'm' ? 'signed' : 'unsigned';
  switch (state) {
    case 'block8':
      return [...storedTable(`dynamic-${sign}`, 8), 0];
    case 'block4':
    case 'rank1':
      return [...storedTable(moment === 'm' ? 'dynamic-signed' : 'linear-nonzero', 4), 0];
    case 'polar4':
    case 'polar3':
      return [...storedTable('dynamic-unsigned', 8), storedCodebook(sign, polarPairBits[state])];
    default:
      return [...noTable, 0];
  }
}

export const optimizerStep: Encoder<'optimizer-step'> = (spec) => {
  const { rule, shape, weights, grad, state, varianceFloor = false } = spec;
  const axes = state === 'rank1' ? shape : [];
  return [
    ...[elementCount(shape), axes.length],
    ...Array.from({ length: maxRank1Axes }, (_, axis) => axes[axis] ?? 1),
    ...[updateRules.indexOf(rule), stateFormats.indexOf(state), varianceFloor],
    ...[weights === 'split', ...splitFormat(spec), floatTypes.indexOf(grad)],
    ...['param', 'correction', 'grad'],
    ...['m', 'mScales', 'mMaxima', ...constantsOf('m', state)],
    ...['v', 'vScales', 'vMaxima', ...constantsOf('v', state)],
    ...[elementCount(shape.slice(0, -2)), shape.at(-2) ?? 1, shape.at(-1) ?? 1],
    ...['rowFactors', 'colFactors'],
    ...[...ruleScalarNames.adamw, 'slope'],
    ...ruleScalarNames.sgd,
    ...[spec.safeguards ?? false, state === 'f32' ? 0 : Math.log2(stateBlockSize[state])],
    ...['idleGain', 'idleLevel', 'decay'],
  ];
};
