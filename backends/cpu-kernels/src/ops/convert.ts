import { floatTypes } from '@lowbit/core';
import type { Encoder } from '../call.ts';

export const convert: Encoder<'convert'> = ({ length, from, to, scaledRow = 0 }) => [
  ...[length, floatTypes.indexOf(from), floatTypes.indexOf(to), scaledRow],
  ...['x', 'y', 'scales'],
];
