import type { OpName, OpTable } from '@lowbit/core';
import type { Planner } from '../step.ts';
import { cumsum, hadamard } from './along-axis.ts';
import { attention, attentionForward } from './attention.ts';
import { attentionBackward } from './attention/backward.ts';
import { center } from './center.ts';
import { convert } from './convert.ts';
import { encodingGemm } from './encoding-gemm.ts';
import { gemm } from './gemm.ts';
import { crossEntropy, rmsNorm, rmsNormBackward, rope, swiglu, swigluBackward } from './layers.ts';
import { hadamardQuantize } from './hadamard-quantize.ts';
import { linearDecode, linearEncode, lpmmStep } from './lpmm.ts';
import { blockGemm, wideningGemm } from './mixed-gemm.ts';
import { optimizerStep } from './optimizer-step.ts';
import { prepack } from './pack.ts';
import { peak } from './peak.ts';
import { map, reduce } from './program.ts';
import { dequantize, quantize } from './quantize.ts';
import { copy, fold, gather, paste, pasteAt, scatterAdd, unfold } from './rearrange.ts';
import { smmfStep } from './smmf-step.ts';
import { sort } from './sort.ts';
import { edgeSoftmax, sddmm, spmm } from './sparse.ts';
import { merge, split } from './split.ts';
import { ssd } from './ssd.ts';

export const planners: OpTable<{ [Op in OpName]: Planner<Op> }> = {
  attention,
  'attention-backward': attentionBackward,
  'attention-forward': attentionForward,
  'block-gemm': blockGemm,
  center,
  convert,
  copy,
  'cross-entropy': crossEntropy,
  cumsum,
  dequantize,
  'edge-softmax': edgeSoftmax,
  'encoding-gemm': encodingGemm,
  fold,
  gather,
  gemm,
  hadamard,
  'hadamard-quantize': hadamardQuantize,
  'linear-decode': linearDecode,
  'linear-encode': linearEncode,
  'lpmm-step': lpmmStep,
  map,
  merge,
  'optimizer-step': optimizerStep,
  paste,
  'paste-at': pasteAt,
  peak,
  prepack,
  quantize,
  reduce,
  'rms-norm': rmsNorm,
  'rms-norm-backward': rmsNormBackward,
  rope,
  'scatter-add': scatterAdd,
  sddmm,
  'smmf-step': smmfStep,
  sort,
  split,
  spmm,
  ssd,
  swiglu,
  'swiglu-backward': swigluBackward,
  unfold,
  'widening-gemm': wideningGemm,
};
