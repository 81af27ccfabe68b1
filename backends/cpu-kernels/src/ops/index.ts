import type { OpName, OpTable } from '@lowbit/core';
import type { Encoder } from '../call.ts';
import { alongAxis, sort } from './along-axis.ts';
import { attention, attentionBackward, attentionForward, rope } from './attention.ts';
import { center } from './center.ts';
import { centerQuantize } from './center-quantize.ts';
import { convert } from './convert.ts';
import { encodingGemm } from './encoding-gemm.ts';
import { gemm, mixedGemm, prepack } from './gemm.ts';
import { hadamardQuantize } from './hadamard-quantize.ts';
import { crossEntropy, rmsNorm, rmsNormBackward, swiglu, swigluBackward } from './layers.ts';
import { linearDecode, linearEncode, lpmmStep } from './lpmm.ts';
import { optimizerStep } from './optimizer-step.ts';
import { peak } from './peak.ts';
import { map, reduce } from './program.ts';
import { dequantize, quantize } from './quantize.ts';
import { copy, fold, gather, paste, pasteAt, scatterAdd, unfold } from './rearrange.ts';
import { smmfStep } from './smmf-step.ts';
import { edgeSoftmax, sddmm, spmm } from './sparse.ts';
import { merge, split } from './split.ts';
import { ssd } from './ssd.ts';

/** An op's position is its number in `rust/ops/mod.rs`, so new ones go last. */
export const encoders: OpTable<{ [Op in OpName]: Encoder<Op> }> = {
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
  'linear-decode': linearDecode,
  'linear-encode': linearEncode,
  'lpmm-step': lpmmStep,
  'smmf-step': smmfStep,
  ssd,
  copy,
  cumsum: alongAxis,
  fold,
  gather,
  hadamard: alongAxis,
  map,
  paste,
  reduce,
  'scatter-add': scatterAdd,
  sort,
  unfold,
  spmm,
  sddmm,
  'edge-softmax': edgeSoftmax,
  'encoding-gemm': encodingGemm,
  'center-quantize': centerQuantize,
  'widening-gemm': mixedGemm,
  'block-gemm': mixedGemm,
  'hadamard-quantize': hadamardQuantize,
  'rms-norm': rmsNorm,
  'rms-norm-backward': rmsNormBackward,
  swiglu,
  'swiglu-backward': swigluBackward,
  'cross-entropy': crossEntropy,
  'attention-forward': attentionForward,
  'attention-backward': attentionBackward,
  rope,
  'paste-at': pasteAt,
};
