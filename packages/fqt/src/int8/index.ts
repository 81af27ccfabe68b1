// HQ's rotation with PSQ's scales, in all three products.
import {
  linear,
  paste,
  quantizingProducts,
  slice,
  type QuantizedTensor,
  type StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { checkRecipeOptions } from '../options.ts';
import { neededProducts, type Products } from '../products.ts';
import { onStoredWeights, type Recipe } from '../recipe.ts';
import { crossEntropyHead } from './head.ts';
import { byColumn, byRow, codesOf, type Rotated } from './rotation.ts';

/** The rotation reads bf16 as it is stored, alone or split. */
function matrixOf(w: StoredWeights, { shape: { outputs, taps, channels } }: Products): Tensor {
  return (w.main.dtype === 'bf16' ? w.main : w.values()).reshape([outputs, taps * channels]);
}

/**
 * `y`, and the codes of each of `keep`. A pretrained transformer gives each sequence's first token
 * massive activations, which its last layers cancel. Their rounding errors are not cancelled, so that
 * token is multiplied in f32.
 */
function outputOf(x: Tensor, w: StoredWeights, products: Products, keep: Rotated[]) {
  const { tokens } = products;
  if (tokens === 1) return { y: linear(x, w.operand()), kept: keep.map(codesOf) };
  const matrix = matrixOf(w, products);
  const product = { a: byRow(x), b: byRow(matrix), transposeB: true };
  const { results, kept } = quantizingProducts([product], keep);
  const [y] = results;
  if (tokens === undefined) return { y, kept };
  const asSequences = (rows: Tensor) =>
    rows.reshape([rows.shape[0] / tokens, tokens, rows.shape[1]]);
  paste(asSequences(y), linear(slice(asSequences(x), 1, 0, 1), matrix), 1, 0);
  return { y, kept };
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
      let first: ReturnType<typeof outputOf> | undefined;
      const save = () => (first = outputOf(x, w, products, [byColumn(x)])).kept[0];
      const codes = training && !frozen ? shared('int8', save) : undefined;
      return { y: (first ?? outputOf(x, w, products, [])).y, saved: { x: codes, w } };
    },
    backward(dy, { x, w }, { products }, needs) {
      const { dx, dw } = neededProducts(needs, {
        dx: () => ({ a: byRow(dy), b: byColumn(matrixOf(w, products)) }),
        dw: () => ({ a: byColumn(dy), b: x as QuantizedTensor, transposeA: true }),
      });
      return { dx: dx && products.images(dx), dw };
    },
  });
}
