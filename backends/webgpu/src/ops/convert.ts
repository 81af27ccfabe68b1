import { bitsOf } from '@lowbit/core';
import { elementwise, type Planner } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import source from './convert.wgsl?raw';

export const convert: Planner<'convert'> = ({ length, from, to }) => [
  elementwise(length, {
    sources: [halves, source],
    constants: { X_BITS: bitsOf(from), Y_BITS: bitsOf(to), F16: from === 'f16' || to === 'f16' },
  }),
];
