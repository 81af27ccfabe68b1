import { checkChoice, LowbitError } from '../errors.ts';
import { attentionContract, type AttentionSpec } from './attention.ts';
import { centerContract, type CenterSpec } from './center.ts';
import { type Contract, maxElements, type Operand } from './contract.ts';
import { convertContract, type ConvertSpec } from './convert.ts';
import { gemmContract, type GemmSpec, prepackContract, type PrepackSpec } from './gemm.ts';
import {
  adamwScalarNames,
  optimizerStepContract,
  type OptimizerStepSpec,
} from './optimizer-step.ts';
import { peakContract, type PeakSpec } from './peak.ts';
import {
  dequantizeContract,
  type DequantizeSpec,
  quantizeContract,
  type QuantizeSpec,
} from './quantize.ts';
import { mergeContract, type MergeSpec, splitContract, type SplitSpec } from './split.ts';

export * from './attention.ts';
export * from './center.ts';
export * from './contract.ts';
export * from './convert.ts';
export * from './gemm.ts';
export * from './optimizer-step.ts';
export * from './peak.ts';
export * from './quantize.ts';
export * from './split.ts';

/** A kernel as plain data: all that is fixed when it is prepared. Scalars come with each launch. */
export type KernelSpec =
  | AttentionSpec
  | CenterSpec
  | ConvertSpec
  | DequantizeSpec
  | GemmSpec
  | MergeSpec
  | OptimizerStepSpec
  | PeakSpec
  | PrepackSpec
  | QuantizeSpec
  | SplitSpec;

export type OpName = KernelSpec['op'];
export type SpecOf<Op extends OpName> = Extract<KernelSpec, { op: Op }>;

const contracts: { [Op in OpName]: Contract<SpecOf<Op>> } = {
  attention: attentionContract,
  center: centerContract,
  convert: convertContract,
  dequantize: dequantizeContract,
  gemm: gemmContract,
  merge: mergeContract,
  'optimizer-step': optimizerStepContract,
  peak: peakContract,
  prepack: prepackContract,
  quantize: quantizeContract,
  split: splitContract,
};

export const opNames = Object.keys(contracts) as OpName[];

/** The tensors that a kernel takes, by name. Throws on a spec that breaks its contract. */
export function operandsOf(spec: KernelSpec): Record<string, Operand> {
  checkChoice('op', spec.op, opNames);
  const operands = (contracts[spec.op] as Contract<KernelSpec>).operands(spec);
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

/** The scalars that each launch of a kernel takes. */
export function scalarNamesOf(spec: KernelSpec): readonly string[] {
  if (spec.op === 'optimizer-step') return adamwScalarNames;
  if (spec.op === 'attention') return ['scale'];
  return spec.op === 'quantize' && spec.rounding === 'stochastic' ? ['key0', 'key1'] : [];
}
