// The 8-bit activations of Bar et al., "Ternary Momentum for Quantized Training".
import { quantize } from '@lowbit/core';
import type { Codes } from './codes.ts';
import { checkRecipeOptions } from './options.ts';
import { addingBias, type Recipe } from './recipe.ts';
import { floatBackward } from './statquant/index.ts';

/**
 * For layers under the `ternary` optimizer: inputs get 8 bits and one scale, and the product is in
 * integers. Two bits hold such weights exactly, and any others badly. Gradients stay in f32.
 */
export function ternaryQat(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('ternaryQat', [options, ...surplus], []);
  const recipe: Recipe<Record<'x' | 'w', Codes>> = {
    name: 'ternary-qat',
    forward(x, w, { products }) {
      const saved = {
        x: quantize(x, { kind: 'symmetric', bits: 8, per: 'tensor' }),
        w: quantize(w, { kind: 'symmetric', bits: 2, per: 'tensor' }),
      };
      return { y: products.output(saved.x, saved.w), saved };
    },
    backward: floatBackward,
  };
  return addingBias(recipe);
}
