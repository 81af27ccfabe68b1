import { type CenterQuantizeSpec, partsOfCenterQuantize } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { center } from './center.ts';
import { quantize } from './quantize.ts';

export function centerQuantize(plan: Plan, spec: CenterQuantizeSpec): void {
  const { centering, quantizing } = partsOfCenterQuantize(spec);
  const centered = plan.scratch(4 * spec.batch * spec.rows * spec.cols);
  center(plan, centering, centered);
  quantize(plan, quantizing, centered);
}
