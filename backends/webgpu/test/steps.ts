import { type KernelSpec, LowbitError } from '@lowbit/core';
import { planners } from '../src/ops/index.ts';
import type { Step } from '../src/step.ts';
import { portable } from '../src/tuning.ts';

/** None where the spec is left to its decomposition. */
export function stepsOf(spec: KernelSpec, tuning = portable): Step[] {
  try {
    return planners[spec.op]?.(spec, tuning) ?? [];
  } catch (error) {
    if (error instanceof LowbitError && error.code === 'unsupported') return [];
    throw error;
  }
}
