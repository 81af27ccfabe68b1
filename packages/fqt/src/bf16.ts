import { cast, type Tensor } from '@lowbit/core';
import { addingBias, needed, onStoredWeights, type Recipe } from './recipe.ts';

/**
 * Mixed precision: the sides of all three products are rounded to bf16, and summed in f32. Weights
 * that are stored as bf16, alone or split, are read in place.
 */
export function bf16(): Recipe {
  const recipe = onStoredWeights<Record<'x' | 'w', Tensor>>({
    name: 'bf16',
    forwardStored(x, w, { products }) {
      const { outputs, taps, channels } = products.shape;
      const weights = w.main.dtype === 'bf16' ? w.main : cast(w.values(), 'bf16');
      const saved = { x: cast(x, 'bf16'), w: weights.reshape([outputs, taps * channels]) };
      return { y: products.output(saved.x, saved.w), saved };
    },
    backward(dy, { x, w }, { products }, needs) {
      const rounded = cast(dy, 'bf16');
      return needed(needs, {
        dx: () => products.inputGradient(rounded, w),
        dw: () => products.weightGradient(rounded, x),
      });
    },
  });
  return addingBias(recipe);
}
