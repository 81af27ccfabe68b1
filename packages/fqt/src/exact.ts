import { matmul, type Tensor } from '@lowbit/core';
import type { Recipe } from './recipe.ts';

/** All three products in f32: the baseline. `x` and `w` must stay as they are until `backward`. */
export function exact(): Recipe<{ x: Tensor; w: Tensor }> {
  return {
    name: 'f32',
    forward: (x, w) => ({ y: matmul(x, w), saved: { x, w } }),
    inputGradient: (dy, { w }) => matmul(dy, w, { transposeB: true }),
    weightGradient: (dy, { x }) => matmul(dy, x, { transposeA: true, transposeB: true }),
  };
}
