import { type StoredWeights, Tensor } from '@lowbit/core';
import type { Factor, Products } from './products.ts';
import { addingBias, needed, onStoredWeights } from './recipe.ts';

export function matrixOf(
  w: StoredWeights,
  { shape: { outputs, taps, channels } }: Products,
): Factor {
  const operand = w.operand();
  return operand instanceof Tensor ? operand.reshape([outputs, taps * channels]) : operand;
}

/**
 * What a layer with no recipe does: f32 arithmetic on the weights as they are stored. A form that
 * no kernel reads is decoded in each pass, so no f32 copy waits for the backward pass.
 */
export const weightOnly = addingBias(
  onStoredWeights<{ x: Tensor; w: StoredWeights }>({
    name: 'f32',
    forwardStored: (x, w, { products }) => ({
      y: products.output(x, matrixOf(w, products)),
      saved: { x, w },
    }),
    backward: (dy, { x, w }, { products }, needs) =>
      needed(needs, {
        dx: () => products.inputGradient(dy, matrixOf(w, products)),
        dw: () => products.weightGradient(dy, x),
      }),
  }),
);
