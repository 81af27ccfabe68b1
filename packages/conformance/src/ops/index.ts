import type { Case } from '../case.ts';
import { alongAxisCases } from './along-axis.ts';
import { attentionCases } from './attention.ts';
import { attentionBackwardCases, attentionForwardCases, ropeCases } from './attention-passes.ts';
import { biasedProductCases } from './biased-product.ts';
import { cacheAppendCases } from './cache-append.ts';
import { centerCases } from './center.ts';
import { centerQuantizeCases } from './center-quantize.ts';
import { convertCases } from './convert.ts';
import { encodingAttentionCases } from './encoding-attention.ts';
import { encodingGemmCases } from './encoding-gemm.ts';
import { gemmCases } from './gemm.ts';
import { gpuVariantCases } from './gpu-variants.ts';
import { hadamardQuantizeCases } from './hadamard-quantize.ts';
import { crossEntropyCases, rmsNormCases, swigluCases } from './layers.ts';
import { lpmmCases } from './lpmm.ts';
import { mixedGemmCases } from './mixed-gemm.ts';
import { multiheadAttentionCases } from './multihead-attention.ts';
import { optimizerStepCases } from './optimizer-step.ts';
import { optimizerStepListCases } from './optimizer-step-list.ts';
import { sumSquaresCases } from './sum-squares.ts';
import { programCases } from './program.ts';
import { quantizeCases } from './quantize.ts';
import { quantizingGemmCases } from './quantizing-gemm.ts';
import { rearrangeCases } from './rearrange.ts';
import { smmfStepCases } from './smmf-step.ts';
import { sparseCases } from './sparse.ts';
import { splitCases } from './split.ts';
import { ssdCases } from './ssd.ts';

export function allCases(): Case[] {
  return [
    convertCases,
    splitCases,
    centerCases,
    centerQuantizeCases,
    quantizeCases,
    hadamardQuantizeCases,
    gemmCases,
    mixedGemmCases,
    encodingGemmCases,
    quantizingGemmCases,
    biasedProductCases,
    optimizerStepCases,
    optimizerStepListCases,
    sumSquaresCases,
    smmfStepCases,
    lpmmCases,
    attentionCases,
    encodingAttentionCases,
    attentionForwardCases,
    attentionBackwardCases,
    ropeCases,
    cacheAppendCases,
    multiheadAttentionCases,
    programCases,
    rearrangeCases,
    alongAxisCases,
    sparseCases,
    ssdCases,
    rmsNormCases,
    swigluCases,
    crossEntropyCases,
    gpuVariantCases,
  ].flatMap((cases) => [...cases()]);
}
