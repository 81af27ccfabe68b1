import { type CenterQuantizeSpec, partsOfCenterQuantize } from '@lowbit/core';
import type { Arrays } from '../arrays.ts';
import { center } from './center.ts';
import { quantize } from './quantize.ts';

export function centerQuantize(spec: CenterQuantizeSpec, inputs: Arrays): Arrays {
  const { centering, quantizing } = partsOfCenterQuantize(spec);
  return quantize(quantizing, { x: center(centering, inputs).y }, {});
}
