import { cast, type Tensor } from '@lowbit/core';
import { needed, type Recipe } from './recipe.ts';

/** Mixed precision: the sides of all three products are rounded to bf16, and summed in f32. */
export function bf16(): Recipe {
  const recipe: Recipe<{ x: Tensor; w: Tensor }> = {
    name: 'bf16',
    forward(x, w, { products }) {
      const saved = { x: cast(x, 'bf16'), w: cast(w, 'bf16') };
      return { y: products.output(saved.x, saved.w), saved };
    },
    backward(dy, { x, w }, { products }, needs) {
      const rounded = cast(dy, 'bf16');
      return needed(needs, {
        dx: () => products.inputGradient(rounded, w),
        dw: () => products.weightGradient(rounded, x),
      });
    },
  };
  return recipe;
}
