import { bitsOf, type SplitFormat, splitFormatOf } from '@lowbit/core';
import { elementwise, type Planner } from '../step.ts';
import corrections from '../wgsl/corrections.wgsl?raw';
import halves from '../wgsl/halves.wgsl?raw';
import mergeSource from './merge.wgsl?raw';
import splitSource from './split.wgsl?raw';

export const splitSources = [halves, corrections];

export function splitConstants(spec: { split?: SplitFormat }) {
  const { high, correction } = splitFormatOf(spec);
  return { HIGH_F16: high === 'f16', CORRECTION_BITS: bitsOf(correction) };
}

export const split: Planner<'split'> = (spec) => [
  elementwise(spec.length, {
    sources: [...splitSources, splitSource],
    constants: splitConstants(spec),
  }),
];

export const merge: Planner<'merge'> = (spec) => [
  elementwise(spec.length, {
    sources: [...splitSources, mergeSource],
    constants: splitConstants(spec),
  }),
];
