import { checkArguments, describeArgument } from '../arguments.ts';
import { badInput, checkChoice, LowbitError } from '../errors.ts';
import { isRecord } from '../is-record.ts';
import { checkOptions } from '../options.ts';
import { type Contract, maxElements, type Operand, type Ranges } from './contract.ts';
import * as alongAxis from './along-axis.ts';
import * as attention from './attention.ts';
import * as attentionPasses from './attention-passes.ts';
import * as biasedProduct from './biased-product.ts';
import * as cacheAppend from './cache-append.ts';
import * as center from './center.ts';
import * as centerQuantize from './center-quantize.ts';
import * as convert from './convert.ts';
import * as crossEntropy from './cross-entropy.ts';
import * as encodingAttention from './encoding-attention.ts';
import * as encodingGemm from './encoding-gemm.ts';
import type { Decomposition, FusedContract } from './fused.ts';
import * as gemm from './gemm.ts';
import * as hadamardQuantize from './hadamard-quantize.ts';
import * as lpmm from './lpmm.ts';
import * as mixedGemm from './mixed-gemm.ts';
import * as multihead from './multihead-attention.ts';
import * as optimizerStep from './optimizer-step.ts';
import * as optimizerStepList from './optimizer-step-list.ts';
import * as peak from './peak.ts';
import * as program from './program.ts';
import * as quantize from './quantize.ts';
import * as quantizingGemm from './quantizing-gemm.ts';
import * as rearrange from './rearrange.ts';
import * as rmsNorm from './rms-norm.ts';
import * as rope from './rope.ts';
import * as smmfStep from './smmf-step.ts';
import * as sparse from './sparse.ts';
import { specFields } from './spec-fields.ts';
import * as split from './split.ts';
import * as ssd from './ssd.ts';
import * as sumSquares from './sum-squares.ts';
import * as swiglu from './swiglu.ts';
import * as unfold from './unfold.ts';

export * from './along-axis.ts';
export * from './attention.ts';
export * from './attention-passes.ts';
export * from './biased-product.ts';
export * from './cache-append.ts';
export * from './center.ts';
export * from './center-quantize.ts';
export * from './contract.ts';
export * from './convert.ts';
export * from './cross-entropy.ts';
export * from './encoding-attention.ts';
export * from './encoding-gemm.ts';
export type * from './fused.ts';
export * from './gemm.ts';
export * from './hadamard-quantize.ts';
export * from './lpmm.ts';
export * from './mixed-gemm.ts';
export * from './multihead-attention.ts';
export * from './optimizer-gate.ts';
export * from './optimizer-state.ts';
export * from './optimizer-step.ts';
export * from './optimizer-step-list.ts';
export * from './peak.ts';
export * from './program.ts';
export * from './quantize.ts';
export * from './quantizing-gemm.ts';
export * from './rearrange.ts';
export * from './rms-norm.ts';
export * from './rope.ts';
export * from './smmf-step.ts';
export * from './sparse.ts';
export * from './split.ts';
export * from './ssd.ts';
export * from './sum-squares.ts';
export * from './swiglu.ts';
export * from './unfold.ts';

const contracts = {
  attention: attention.attentionContract,
  'attention-backward': attentionPasses.attentionBackwardContract,
  'attention-forward': attentionPasses.attentionForwardContract,
  'biased-product': biasedProduct.biasedProductContract,
  'block-gemm': mixedGemm.blockGemmContract,
  'cache-append': cacheAppend.cacheAppendContract,
  center: center.centerContract,
  'center-quantize': centerQuantize.centerQuantizeContract,
  convert: convert.convertContract,
  copy: rearrange.copyContract,
  'cross-entropy': crossEntropy.crossEntropyContract,
  cumsum: alongAxis.cumsumContract,
  dequantize: quantize.dequantizeContract,
  'edge-softmax': sparse.edgeSoftmaxContract,
  'encoding-attention': encodingAttention.encodingAttentionContract,
  'encoding-gemm': encodingGemm.encodingGemmContract,
  fold: unfold.foldContract,
  gather: rearrange.gatherContract,
  gemm: gemm.gemmContract,
  hadamard: alongAxis.hadamardContract,
  'hadamard-quantize': hadamardQuantize.hadamardQuantizeContract,
  'linear-decode': lpmm.linearDecodeContract,
  'linear-encode': lpmm.linearEncodeContract,
  'lpmm-step': lpmm.lpmmStepContract,
  map: program.mapContract,
  merge: split.mergeContract,
  'multihead-attention': multihead.multiheadAttentionContract,
  'multihead-attention-backward': multihead.multiheadAttentionBackwardContract,
  'optimizer-step': optimizerStep.optimizerStepContract,
  'optimizer-step-list': optimizerStepList.optimizerStepListContract,
  paste: rearrange.pasteContract,
  'paste-at': rearrange.pasteAtContract,
  peak: peak.peakContract,
  prepack: gemm.prepackContract,
  quantize: quantize.quantizeContract,
  'quantizing-gemm': quantizingGemm.quantizingGemmContract,
  reduce: program.reduceContract,
  'rms-norm': rmsNorm.rmsNormContract,
  'rms-norm-backward': rmsNorm.rmsNormBackwardContract,
  rope: rope.ropeContract,
  'scatter-add': rearrange.scatterAddContract,
  sddmm: sparse.sddmmContract,
  'smmf-step': smmfStep.smmfStepContract,
  sort: alongAxis.sortContract,
  split: split.splitContract,
  spmm: sparse.spmmContract,
  ssd: ssd.ssdContract,
  'sum-squares': sumSquares.sumSquaresContract,
  swiglu: swiglu.swigluContract,
  'swiglu-backward': swiglu.swigluBackwardContract,
  unfold: unfold.unfoldContract,
  'widening-gemm': mixedGemm.wideningGemmContract,
};

export type OpName = keyof typeof contracts;

/** The spec of one op, such as `SpecOf<'gemm'>`. */
export type SpecOf<Op extends OpName> = Parameters<(typeof contracts)[Op]['operands']>[0];

/** A kernel as plain data: all that is fixed when it is prepared. Scalars come with each launch. */
export type KernelSpec = SpecOf<OpName>;

/** The ops that have a decomposition. */
export type FusedOp = {
  [Op in OpName]: (typeof contracts)[Op] extends { decompose: unknown } ? Op : never;
}[OpName];

/** A built-in backend's entries by op: one for each primitive, and for any fused ops that pay. */
export type OpTable<Entries extends Record<OpName, unknown>> = Readonly<
  Omit<Entries, FusedOp> & Partial<Pick<Entries, FusedOp>>
>;

export const opNames = Object.keys(contracts) as OpName[];

function contractOf(spec: KernelSpec): Contract<KernelSpec> {
  if (!isRecord(spec)) throw badInput(`a spec is an object, not ${describeArgument(spec)}`);
  checkChoice('op', spec.op, opNames);
  return contracts[spec.op];
}

/** The tensors that a kernel takes, by name. Throws on a spec that breaks its contract. */
export function operandsOf(spec: KernelSpec): Record<string, Operand> {
  checkArguments('operandsOf(spec)', arguments, 1);
  const contract = contractOf(spec);
  checkOptions<Record<string, unknown>>(`a spec of ${spec.op}`, { ...spec }, [
    'op',
    ...specFields[spec.op],
  ]);
  const operands = contract.operands(spec);
  for (const [name, { length }] of Object.entries(operands)) {
    if (length > maxElements) {
      throw new LowbitError(
        'out-of-memory',
        `${name} of ${spec.op} would have ${length} elements; a tensor holds at most ${maxElements}`,
      );
    }
  }
  return operands;
}

/** Undefined for a primitive. */
export function decompositionOf(spec: KernelSpec): Decomposition<KernelSpec> | undefined {
  return (contractOf(spec) as Partial<FusedContract<KernelSpec>>).decompose;
}

export function integerScalarsOf(spec: KernelSpec): Ranges {
  return contractOf(spec).integerScalars?.(spec) ?? {};
}

/** Each integer scalar at its greatest value. */
export function greatestScalarsOf(spec: KernelSpec): Record<string, number> {
  const ranges = Object.entries(integerScalarsOf(spec));
  return Object.fromEntries(ranges.map(([name, [, max]]) => [name, max]));
}

/** The scalars that each launch of a kernel takes. */
export function scalarNamesOf(spec: KernelSpec): readonly string[] {
  return [...(contractOf(spec).scalars?.(spec) ?? []), ...Object.keys(integerScalarsOf(spec))];
}
