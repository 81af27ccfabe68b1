import { type BiasedProductSpec, operandsOf } from '@lowbit/core';
import { type Case, nonFiniteValues } from '../case.ts';
import { gemmCase, plain } from './gemm.ts';
import { codes, floats, productCase } from './mixed-gemm.ts';
import { stepCase } from './quantizing-gemm.ts';

/** The bias is far above the product's tolerance, and small enough to add no rounding beyond it. */
function biased(product: Case, poison?: number): Case {
  const spec = { op: 'biased-product', product: product.spec } as BiasedProductSpec;
  return {
    ...product,
    name: `biased-product of ${product.name}${poison === undefined ? '' : `, with ${poison} in bias`}`,
    spec,
    nonFinite: poison !== undefined,
    inputs(data) {
      const bias = data.normal(operandsOf(spec).bias.length, 0.5);
      if (poison !== undefined) bias[1] = poison;
      return { ...product.inputs(data), bias };
    },
  };
}

export function* biasedProductCases(): Iterable<Case> {
  const scaled = { ...plain('i8'), scales: 'row' } as const;
  const affine = { ...scaled, offsets: true };
  const [f32, bf16] = [plain('f32'), floats('bf16')];
  // Tiles of every size, rows of odd length in a batch, a depth that is split, and one row.
  for (const shape of [
    [130, 132, 24],
    [19, 37, 71, 2],
    [17, 20, 2100],
    [1, 9, 64],
  ] as const) {
    yield biased(gemmCase(shape, f32, f32, 'f32'));
    yield biased(gemmCase(shape, scaled, shape[0] === 19 ? affine : scaled, 'f32'));
    yield biased(productCase(shape, bf16, bf16));
  }
  yield biased(productCase([19, 37, 72], floats('f32'), codes('i4', 7)));
  yield biased(productCase([19, 37, 64], codes('i8', 32), codes('i4', 32)));
  yield biased(stepCase('rotated forward', [72, 40, 136]));
  // No seeded value of this size is within a few ULP of a rounding boundary, where either code is right.
  yield biased(stepCase('affine forward', [67, 63, 129]));
  yield biased(stepCase('input gradient', [20, 36, 48]));
  for (const poison of nonFiniteValues)
    yield biased(gemmCase([19, 11, 21], scaled, scaled, 'f32'), poison);
}
