import { partsOfCenterQuantize } from '@lowbit/core';
import type { Planner } from '../step.ts';
import { center } from './center.ts';
import { quantize } from './quantize.ts';

export const centerQuantize: Planner<'center-quantize'> = (spec) => {
  const { centering, quantizing } = partsOfCenterQuantize(spec);
  const steps = center(centering);
  const scratch = { y: 4 * spec.batch * spec.rows * spec.cols };
  return [
    ...steps.slice(0, -1),
    ...steps.slice(-1).map((subtract) => ({ ...subtract, scratch })),
    ...quantize(quantizing).map((step) => ({ ...step, bind: { ...step.bind, x: 'y' } })),
  ];
};
