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
import { addingBias, onStoredWeights, type Recipe } from '../recipe.ts';
import { crossEntropyHead } from './head.ts';
import { byColumn, byRow, codesOf, type Rotated } from './rotation.ts';

/** The rotation reads bf16 as it is stored, alone or split. */
function matrixOf(w: StoredWeights, { shape: { outputs, taps, channels } }: Products): Tensor {
  return (w.main.dtype === 'bf16' ? w.main : w.values()).reshape([outputs, taps * channels]);
}

/** What the layers that read one input make of it. The first to need a part fills it in. */
interface Forms {
  codes?: QuantizedTensor;
  firstTokens?: Tensor;
}

/**
 * A pretrained transformer gives each sequence's first token massive activations, which its last
 * layers cancel. Their rounding errors are not cancelled, so that token is multiplied in f32.
 */
function outputOf(x: Tensor, w: StoredWeights, products: Products, rows: Forms, columns?: Forms) {
  const { tokens, bias } = products;
  if (tokens === 1) {
    if (columns) columns.codes ??= codesOf(byColumn(x));
    return linear(x, w.operand());
  }
  const matrix = matrixOf(w, products);
  const missing = new Map<Forms, Rotated>();
  if (!rows.codes) missing.set(rows, byRow(x));
  if (columns && !columns.codes) missing.set(columns, byColumn(x));
  const a = rows.codes ?? (missing.get(rows) as Rotated);
  const {
    results: [y],
    kept,
  } = quantizingProducts([{ a, b: byRow(matrix), transposeB: true }], [...missing.values()], bias);
  [...missing.keys()].forEach((forms, index) => (forms.codes = kept[index]));
  if (tokens === undefined) return y;
  const asSequences = (all: Tensor) => all.reshape([all.shape[0] / tokens, tokens, all.shape[1]]);
  rows.firstTokens ??= slice(asSequences(x), 1, 0, 1);
  const first = linear(rows.firstTokens, matrix, bias?.taken ? bias.values() : undefined);
  paste(asSequences(y), first, 1, 0);
  return y;
}

/**
 * The 8-bit recipe for pretrained models. Each side of each product gets Hadamard blocks along the
 * summed axis, and then a scale for each row or column across it. Only the input's codes are saved.
 */
export function int8(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('int8', [options, ...surplus], []);
  const recipe = onStoredWeights<{ x?: QuantizedTensor; w: StoredWeights }>({
    name: 'int8',
    head: crossEntropyHead,
    forwardStored(input, w, { products, training, frozen, shared }) {
      const x = products.patches(input);
      const formsOf = (name: string) => shared<Forms>(name, () => ({}));
      const columns = training && !frozen ? formsOf('int8') : undefined;
      const y = outputOf(x, w, products, formsOf('int8 rows'), columns);
      return { y, saved: { x: columns?.codes, w } };
    },
    backward(dy, { x, w }, { products }, needs) {
      const { dx, dw } = neededProducts(needs, {
        dx: () => ({ a: byRow(dy), b: byColumn(matrixOf(w, products)) }),
        dw: () => ({ a: byColumn(dy), b: x as QuantizedTensor, transposeA: true }),
      });
      return { dx: dx && products.images(dx), dw };
    },
  });
  return addingBias(recipe);
}
