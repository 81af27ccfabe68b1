import type { OpName, OpTable, SpecOf } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { cumsum, hadamard } from './along-axis.ts';
import { attention } from './attention.ts';
import { biasedProduct } from './biased-product.ts';
import { blockGemm } from './block-gemm.ts';
import { cacheAppend } from './cache-append.ts';
import { center } from './center.ts';
import { convert, splitOrMerge } from './convert.ts';
import { encodingGemm } from './encoding-gemm.ts';
import { floatAttention, floatAttentionBackward } from './float-attention.ts';
import { gemm, prepack } from './gemm.ts';
import { crossEntropy, rmsNorm, rmsNormBackward, rope, swiglu } from './layers.ts';
import { hadamardQuantize } from './hadamard-quantize.ts';
import { linearDecode, linearEncode, lpmmStep } from './lpmm.ts';
import { wideningGemm } from './mixed-gemm.ts';
import { optimizerStep } from './optimizer-step.ts';
import { peak } from './peak.ts';
import { map, reduce } from './program.ts';
import { dequantize, quantize } from './quantize.ts';
import { quantizingGemm } from './quantizing-gemm.ts';
import { copy, fold, gather, paste, unfold } from './rearrange.ts';
import { encodingAttention } from './sage-attention.ts';
import { smmfStep } from './smmf-step.ts';
import { sort } from './sort.ts';
import { edgeSoftmax, scatterAdd, sddmm, spmm } from './sparse.ts';
import { ssd } from './ssd.ts';
import { sumSquares } from './sum-squares.ts';

/** Each adds the launches of its op to a plan. */
export const planners: OpTable<{ [Op in OpName]: (plan: Plan, spec: SpecOf<Op>) => void }> = {
  attention,
  'attention-backward': floatAttentionBackward,
  'attention-forward': attention,
  'biased-product': biasedProduct,
  'block-gemm': blockGemm,
  'cache-append': cacheAppend,
  center,
  convert,
  copy,
  'cross-entropy': crossEntropy,
  cumsum,
  dequantize,
  'edge-softmax': edgeSoftmax,
  'encoding-attention': encodingAttention,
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
  merge: splitOrMerge,
  'multihead-attention': floatAttention,
  'multihead-attention-backward': floatAttentionBackward,
  'optimizer-step': optimizerStep,
  'optimizer-step-list': optimizerStep,
  paste,
  'paste-at': paste,
  peak,
  prepack,
  quantize,
  'quantizing-gemm': quantizingGemm,
  reduce,
  'rms-norm': rmsNorm,
  'rms-norm-backward': rmsNormBackward,
  rope,
  'scatter-add': scatterAdd,
  sddmm,
  'smmf-step': smmfStep,
  sort,
  split: splitOrMerge,
  spmm,
  ssd,
  'sum-squares': sumSquares,
  swiglu,
  'swiglu-backward': swiglu,
  unfold,
  'widening-gemm': wideningGemm,
};
