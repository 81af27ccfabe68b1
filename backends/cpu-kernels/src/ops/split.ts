import { type SplitFormat, splitFormatOf } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

/** The fields of a `SplitFormat`. */
export function splitFormat(spec: { split?: SplitFormat }): Field[] {
  const { high, correction } = splitFormatOf(spec);
  return [high === 'f16', correction === 'i16'];
}

export const split: Encoder<'split'> = (spec) => [
  spec.length,
  ...splitFormat(spec),
  'x',
  'high',
  'correction',
];

export const merge: Encoder<'merge'> = (spec) => [
  spec.length,
  ...splitFormat(spec),
  'high',
  'correction',
  'y',
];
