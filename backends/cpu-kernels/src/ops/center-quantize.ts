import { partsOfCenterQuantize } from '@lowbit/core';
import type { Encoder } from '../call.ts';
import { center } from './center.ts';
import { quantize } from './quantize.ts';

export const centerQuantize: Encoder<'center-quantize'> = (spec) => {
  const { centering, quantizing } = partsOfCenterQuantize(spec);
  return [...center(centering), ...quantize(quantizing)];
};
