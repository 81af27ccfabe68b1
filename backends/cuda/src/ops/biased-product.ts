// A kernel adds the bias by having a field of that name, so the product is planned as usual.
import { type BiasedProductSpec, LowbitError } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { blockGemm } from './block-gemm.ts';
import { gemm } from './gemm.ts';
import { wideningGemm } from './mixed-gemm.ts';
import { quantizingGemm } from './quantizing-gemm.ts';

export function biasedProduct(plan: Plan, { product }: BiasedProductSpec): void {
  if (product.op === 'gemm') gemm(plan, product);
  else if (product.op === 'block-gemm') blockGemm(plan, product);
  else if (product.op === 'widening-gemm') wideningGemm(plan, product);
  else quantizingGemm(plan, product);
  if (!plan.pointsTo('bias'))
    throw new LowbitError('unsupported', 'the CUDA kernel for this product adds no bias');
}
