import type { Tensor } from '@lowbit/core';
import { checkRecipeOptions } from './options.ts';
import { addingBias, needed, type Recipe } from './recipe.ts';

/** All three products in f32: the baseline. `x` and `w` must stay as they are until `backward`. */
export function exact(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('exact', [options, ...surplus], []);
  const recipe: Recipe<{ x: Tensor; w: Tensor }> = {
    name: 'f32',
    forward: (x, w, { products }) => ({ y: products.output(x, w), saved: { x, w } }),
    backward: (dy, { x, w }, { products }, needs) =>
      needed(needs, {
        dx: () => products.inputGradient(dy, w),
        dw: () => products.weightGradient(dy, x),
      }),
  };
  return addingBias(recipe);
}
