import type { OpName } from '@lowbit/core';
import type { Planner } from '../step.ts';
import { attention } from './attention.ts';
import { center } from './center.ts';
import { convert } from './convert.ts';
import { gemm } from './gemm.ts';
import { optimizerStep } from './optimizer-step.ts';
import { prepack } from './pack.ts';
import { peak } from './peak.ts';
import { dequantize, quantize } from './quantize.ts';
import { merge, split } from './split.ts';

export const planners: { readonly [Op in OpName]?: Planner<Op> } = {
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
