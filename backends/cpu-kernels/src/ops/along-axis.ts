import type { AlongAxis } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

export function alongAxis({ outer, length, inner }: AlongAxis): Field[] {
  return [outer, length, inner, 'x', 'y'];
}

export const sort: Encoder<'sort'> = ({ length }) => [length, 'x', 'indices'];
