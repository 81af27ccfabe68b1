// Tiles load each part of a several times, and by asynchronous copies: so it is encoded ahead of them.
import { type EncodingGemmSpec, partsOfEncodingGemm } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { gemm } from './gemm.ts';
import { encodeByScale } from './quantize.ts';

export function encodingGemm(plan: Plan, spec: EncodingGemmSpec): void {
  const { encoding, product } = partsOfEncodingGemm(spec);
  encodeByScale(plan, encoding, { codes: new Place('a'), scales: new Place('scale') });
  gemm(plan, product, plan.clear(new Place('largest'), 4));
}
