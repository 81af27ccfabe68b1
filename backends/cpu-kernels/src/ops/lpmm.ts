import { ruleScalarNames } from '@lowbit/core';
import type { Encoder } from '../call.ts';
import { storedTable } from './code-table.ts';

export const linearEncode: Encoder<'linear-encode'> = ({ length, bits, rounding, accumulate }) => [
  ...[length, accumulate, 'x'],
  ...[bits, 'codes', 'scales'],
  ...[rounding === 'stochastic', 'key0', 'key1'],
];

export const linearDecode: Encoder<'linear-decode'> = ({ length, bits }) => [
  length,
  bits,
  'codes',
  'scales',
  'y',
];

export const lpmmStep: Encoder<'lpmm-step'> = ({ rule, length, bits, rounding }) => {
  const roundingOf = (role: string) => [rounding === 'stochastic', `${role}Key0`, `${role}Key1`];
  return [
    ...[length, rule === 'adamw'],
    ...[bits, 'param', 'paramScales', ...roundingOf('w')],
    ...[8, 'grad', 'gradScales'],
    ...['m', 'mScales', ...storedTable('dynamic-signed', 8), ...roundingOf('m')],
    ...['v', 'vScales', ...storedTable('dynamic-unsigned', 8), ...roundingOf('v')],
    ...['gradGain', 'coupledDecay', ...ruleScalarNames.adamw, 'slope'],
  ];
};
