import { floatTypes } from '@lowbit/core';
import type { Encoder } from '../call.ts';

export const convert: Encoder<'convert'> = ({ length, from, to }) => [
  ...[length, floatTypes.indexOf(from), floatTypes.indexOf(to)],
  ...['x', 'y'],
];
