import type { KernelSpec, OpName, Scalars, SpecOf } from '@lowbit/core';
import type { Arrays, Evaluator } from './arrays.ts';
import { attention } from './ops/attention.ts';
import { center } from './ops/center.ts';
import { convert } from './ops/convert.ts';
import { gemm, peak, prepack } from './ops/gemm.ts';
import { optimizerStep } from './ops/optimizer-step.ts';
import { dequantize, quantize } from './ops/quantize.ts';
import { merge, split } from './ops/split.ts';

const evaluators: { [Op in OpName]: Evaluator<SpecOf<Op>> } = {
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

/** What a kernel must write, given the values of what it reads. */
export function evaluate(spec: KernelSpec, inputs: Arrays, scalars: Scalars = {}): Arrays {
  return (evaluators[spec.op] as Evaluator<KernelSpec>)(spec, inputs, scalars);
}
