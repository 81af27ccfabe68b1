import { elementwise, type Planner } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import mergeSource from './merge.wgsl?raw';
import splitSource from './split.wgsl?raw';

export const split: Planner<'split'> = ({ length }) => [
  elementwise(length, { sources: [halves, splitSource] }),
];

export const merge: Planner<'merge'> = ({ length }) => [
  elementwise(length, { sources: [halves, mergeSource] }),
];
