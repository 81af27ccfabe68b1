// HQ's rotation with PSQ's scales, in all three products.
import {
  linear,
  mm,
  paste,
  slice,
  type QuantizedTensor,
  type StoredWeights,
  type Tensor,
} from '@lowbit/core';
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
 * A pretrained transformer gives each sequence's first token massive activations, which its last
 * layers cancel. Their rounding errors are not cancelled, so that token is multiplied in f32.
 */
function outputOf(x: Tensor, w: StoredWeights, products: Products): Tensor {
  const { tokens } = products;
  if (tokens === 1) return linear(x, w.operand());
  const matrix = matrixOf(w, products);
  const y = linear(byRow(x), byRow(matrix));
  if (tokens === undefined) return y;
  const asSequences = (rows: Tensor) =>
    rows.reshape([rows.shape[0] / tokens, tokens, rows.shape[1]]);
  paste(asSequences(y), linear(slice(asSequences(x), 1, 0, 1), matrix), 1, 0);
  return y;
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
    forwardStored(input, w, { products, training, frozen, shared }) {
      const x = products.patches(input);
      const y = outputOf(x, w, products);
      const codes = training && !frozen ? shared('int8', () => byColumn(x)) : undefined;
      return { y, saved: { x: codes, w } };
    },
    backward: (dy, { x, w }, { products }, needs) =>
      needed(needs, {
        dx: () => products.images(mm(byRow(dy), byColumn(matrixOf(w, products)))),
        dw: () => mm(byColumn(dy), x as QuantizedTensor, { transposeA: true }),
      }),
  });
}
