import { adamwScalarNames, elementCount, maxRank1Axes, stateFormats } from '@lowbit/core';
import type { Encoder } from '../call.ts';

export const optimizerStep: Encoder<'optimizer-step'> = ({ shape, weights, grad, state }) => {
  const axes = state === 'rank1' ? shape : [];
  return [
    ...[elementCount(shape), axes.length],
    ...Array.from({ length: maxRank1Axes }, (_, axis) => axes[axis] ?? 1),
    ...[weights === 'split', grad === 'bf16', stateFormats.indexOf(state)],
    ...['param', 'correction', 'grad', 'm', 'v', 'mScales', 'vScales'],
    ...adamwScalarNames,
  ];
};
