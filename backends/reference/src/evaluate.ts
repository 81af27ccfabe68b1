import {
  type KernelSpec,
  type OpName,
  operandsOf,
  type OpTable,
  type Scalars,
  type SpecOf,
  throughGate,
  withOffset,
} from '@lowbit/core';
import type { Arrays, Evaluator } from './arrays.ts';
import { cumsum, hadamard, sort } from './ops/along-axis.ts';
import { attention, attentionForward } from './ops/attention.ts';
import { attentionBackward } from './ops/attention-backward.ts';
import { center } from './ops/center.ts';
import { convert } from './ops/convert.ts';
import { encodingGemm } from './ops/encoding-gemm.ts';
import { gemm, peak, prepack } from './ops/gemm.ts';
import { linearDecode, linearEncode, lpmmStep } from './ops/lpmm.ts';
import { mixedGemm } from './ops/mixed-gemm.ts';
import { optimizerStep } from './ops/optimizer-step.ts';
import { map, reduce } from './ops/program.ts';
import { dequantize, quantize } from './ops/quantize.ts';
import { copy, gather, paste, scatterAdd } from './ops/rearrange.ts';
import { smmfStep } from './ops/smmf-step.ts';
import { edgeSoftmax, sddmm, spmm } from './ops/sparse.ts';
import { merge, split } from './ops/split.ts';
import { ssd } from './ops/ssd.ts';
import { fold, unfold } from './ops/unfold.ts';

/** A fused op that is missing here is defined by its decomposition. */
export const evaluators: OpTable<{ [Op in OpName]: Evaluator<SpecOf<Op>> }> = {
  attention,
  'attention-backward': attentionBackward,
  'attention-forward': attentionForward,
  'block-gemm': mixedGemm,
  center,
  convert,
  copy,
  cumsum,
  dequantize,
  'edge-softmax': edgeSoftmax,
  'encoding-gemm': encodingGemm,
  fold,
  gather,
  gemm,
  hadamard,
  'linear-decode': linearDecode,
  'linear-encode': linearEncode,
  'lpmm-step': lpmmStep,
  map,
  merge,
  'optimizer-step': optimizerStep,
  paste,
  'paste-at': (spec, inputs, { offset }) => paste(withOffset(spec, offset), inputs),
  peak,
  prepack,
  quantize,
  reduce,
  'scatter-add': scatterAdd,
  sddmm,
  'smmf-step': smmfStep,
  sort,
  split,
  spmm,
  ssd,
  unfold,
  'widening-gemm': mixedGemm,
};

/** What a kernel must write, given the values of what it reads. */
export function evaluate(spec: KernelSpec, inputs: Arrays, scalars: Scalars = {}): Arrays {
  const passed = 'gated' in spec && spec.gated ? throughGate(inputs.gate, scalars) : scalars;
  if (passed) return (evaluators[spec.op] as Evaluator<KernelSpec>)(spec, inputs, passed);
  const updated = Object.entries(operandsOf(spec)).filter(([, { access }]) => access === 'update');
  return Object.fromEntries(updated.map(([name]) => [name, inputs[name]]));
}
