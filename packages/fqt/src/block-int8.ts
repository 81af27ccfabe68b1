// Integer products with quantized weights as they are stored, as in llama.cpp.
import {
  badInput,
  blockGemmRun,
  groupLayout,
  quantize,
  type QuantizedTensor,
  type Scheme,
  type StoredWeights,
} from '@lowbit/core';
import { checkRecipeOptions } from './options.ts';
import { addingBias, needed, onStoredWeights, type Recipe } from './recipe.ts';

/** The stored codes, if an integer product takes them. */
function integerOperand(w: StoredWeights): QuantizedTensor | undefined {
  if (!w.is('quantized') || w.data.scheme.kind === 'table') return undefined;
  const { per } = w.data.scheme;
  if (per === 'tensor' || per === 'row') return w.data;
  const { group } = groupLayout(w.shape, per);
  const aligned = group !== 'column' && [group, w.shape[1]].every((n) => n % blockGemmRun === 0);
  return aligned ? w.data : undefined;
}

/**
 * For linear layers: inputs get 8 bits with a scale for each 32, or for each row if that does not
 * divide it, and are multiplied as integers by the weights' own codes. Other weights are rounded as
 * the inputs are. Gradients stay in f32.
 */
export function blockInt8(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('blockInt8', [options, ...surplus], []);
  const recipe = onStoredWeights<Record<'x' | 'w', QuantizedTensor>>({
    name: 'block-int8',
    forwardStored(x, w, { products }) {
      if (products.convolution) throw badInput('block-int8 is for linear layers, not convolutions');
      const per = products.shape.channels % blockGemmRun === 0 ? { block: blockGemmRun } : 'row';
      const scheme: Scheme = { kind: 'symmetric', bits: 8, per };
      const saved = {
        x: quantize(x, scheme),
        w: integerOperand(w) ?? quantize(w.values(), scheme),
      };
      return { y: products.output(saved.x, saved.w), saved };
    },
    backward: (dy, { x, w }, { products }, needs) =>
      needed(needs, {
        dx: () => products.inputGradient(dy, w),
        dw: () => products.weightGradient(dy, x),
      }),
  });
  return addingBias(recipe);
}
