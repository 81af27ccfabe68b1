import { LowbitError, type SplitFormat, splitFormatOf } from '@lowbit/core';
import type { Encoder } from '../call.ts';

export function checkSplitFormat(spec: { split?: SplitFormat }): void {
  const { high, correction } = splitFormatOf(spec);
  if (high === 'bf16' && correction === 'i8') return;
  const message = `the CPU kernels split weights into bf16 and i8, not ${high} and ${correction}`;
  throw new LowbitError('unsupported', message);
}

export const split: Encoder<'split'> = (spec) => {
  checkSplitFormat(spec);
  return [spec.length, 'x', 'high', 'correction'];
};

export const merge: Encoder<'merge'> = (spec) => {
  checkSplitFormat(spec);
  return [spec.length, 'high', 'correction', 'y'];
};
