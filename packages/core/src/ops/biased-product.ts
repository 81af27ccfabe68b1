import { badInput, checkChoice } from '../errors.ts';
import { isRecord } from '../is-record.ts';
import { checkOptions } from '../options.ts';
import { type Contract, reads } from './contract.ts';
import type { FusedContract } from './fused.ts';
import { gemmContract, type GemmSpec } from './gemm.ts';
import {
  blockGemmContract,
  type BlockGemmSpec,
  wideningGemmContract,
  type WideningGemmSpec,
} from './mixed-gemm.ts';
import { gemmsOf, quantizingGemmContract, type QuantizingGemmSpec } from './quantizing-gemm.ts';
import { specFields } from './spec-fields.ts';

/**
 * One product with an f32 result, to each row of which the f32 `bias [n]` is added. Its other
 * operands, and its scalars, are those of the product.
 */
export interface BiasedProductSpec {
  readonly op: 'biased-product';
  readonly product: GemmSpec | WideningGemmSpec | BlockGemmSpec | QuantizingGemmSpec;
}

const productContracts = {
  'block-gemm': blockGemmContract,
  gemm: gemmContract,
  'quantizing-gemm': quantizingGemmContract,
  'widening-gemm': wideningGemmContract,
};

function contractOf({ product }: BiasedProductSpec): Contract<BiasedProductSpec['product']> {
  if (!isRecord(product)) throw badInput('the product of a biased-product must be a spec');
  const { op } = product;
  checkChoice('the op of the product', op, Object.keys(productContracts));
  checkOptions<Record<string, unknown>>(`a spec of ${op}`, { ...product }, [
    'op',
    ...specFields[op],
  ]);
  return productContracts[op];
}

/** The name of the result, and its columns. */
const resultOf = ({ product }: BiasedProductSpec): [string, number] =>
  product.op === 'quantizing-gemm' ? ['c0', gemmsOf(product)[0].n] : ['c', product.n];

export const biasedProductContract: FusedContract<BiasedProductSpec> = {
  scalars: (spec) => contractOf(spec).scalars?.(spec.product) ?? [],
  operands(spec) {
    const operands = contractOf(spec).operands(spec.product);
    if ((operands.c ?? operands.c0)?.dtype !== 'f32' || operands.c1)
      throw badInput('a bias is added to one product, with an f32 result');
    return { ...operands, bias: reads('f32', resultOf(spec)[1]) };
  },
  decompose(spec, operands, scalars, { assign, lazy, run }) {
    run(spec.product, operands, scalars);
    const [name, n] = resultOf(spec);
    const rows = operands[name].reshape([operands[name].length / n, n]);
    assign(rows, lazy(rows).add(operands.bias));
  },
};
