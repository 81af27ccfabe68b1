import type { OpName, SpecOf } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { attention } from './attention.ts';
import { center } from './center.ts';
import { convert, merge, split } from './convert.ts';
import { gemm, prepack } from './gemm.ts';
import { optimizerStep } from './optimizer-step.ts';
import { peak } from './peak.ts';
import { dequantize, quantize } from './quantize.ts';

/** Each adds the launches of its op to a plan. */
export const planners: { [Op in OpName]: (plan: Plan, spec: SpecOf<Op>) => void } = {
  attention,
  center,
  convert,
  dequantize,
  gemm,
  merge,
  'optimizer-step': optimizerStep,
  peak,
  prepack,
  quantize,
  split,
};
