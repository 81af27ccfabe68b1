// HQ's rotation with PSQ's scales, in all three products.
import { linear, mm, type QuantizedTensor, type StoredWeights, type Tensor } from '@lowbit/core';
import { checkRecipeOptions } from '../options.ts';
import type { Products } from '../products.ts';
import { needed, onStoredWeights, type Recipe } from '../recipe.ts';
import { crossEntropyHead } from './head.ts';
import { byColumn, byRow } from './rotation.ts';

/** The rotation reads bf16 as it is stored, alone or split. */
function matrixOf(w: StoredWeights, { shape: { outputs, taps, channels } }: Products): Tensor {
  return (w.main.dtype === 'bf16' ? w.main : w.values()).reshape([outputs, taps * channels]);
}

/**
 * The 8-bit recipe for pretrained models. Each side of each product gets Hadamard blocks along the
 * summed axis, and then a scale for each row or column across it. Only the input's codes are saved.
 */
export function int8(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('int8', [options, ...surplus], []);
  return onStoredWeights<{ x?: QuantizedTensor; w: StoredWeights }>({
    name: 'int8',
    head: crossEntropyHead,
    forwardStored(input, w, { products, training, frozen }) {
      const x = products.patches(input);
      const y = linear(byRow(x), byRow(matrixOf(w, products)));
      return { y, saved: { x: training && !frozen ? byColumn(x) : undefined, w } };
    },
    backward: (dy, { x, w }, { products }, needs) =>
      needed(needs, {
        dx: () => products.images(mm(byRow(dy), byColumn(matrixOf(w, products)))),
        dw: () => mm(byColumn(dy), x as QuantizedTensor, { transposeA: true }),
      }),
  });
}
