// Tiles load each part of a several times, so it is encoded ahead of them, and once.
import { partsOfEncodingGemm } from '@lowbit/core';
import type { Planner } from '../step.ts';
import largestSource from './encoding-gemm.wgsl?raw';
import { productOf, productSteps } from './gemm.ts';
import { encodingStep } from './quantize.ts';

export const encodingGemm: Planner<'encoding-gemm'> = (spec, tuning) => {
  const { encoding, product } = partsOfEncodingGemm(spec);
  return [
    { sources: [largestSource], entry: 'clearLargest', lanes: 1, workgroups: 1 },
    encodingStep(encoding, { codes: 'a', scales: 'scale' }),
    ...productSteps({ ...productOf(product, tuning), ending: largestSource }, tuning),
  ];
};
