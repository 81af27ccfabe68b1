import { partsOfEncodingGemm } from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';
import { gemm } from './gemm.ts';
import { quantize } from './quantize.ts';

const renamed = (field: Field) => (field === 'codes' ? 'a' : field === 'scales' ? 'scale' : field);

export const encodingGemm: Encoder<'encoding-gemm'> = (spec) => {
  const { encoding, product } = partsOfEncodingGemm(spec);
  return [...quantize(encoding).map(renamed), ...gemm(product), 'largest'];
};
