// Chen et al., "A Statistical Framework for Low-bitwidth Training of Deep Neural Networks" (2020).
import { checkInteger, dequantize, quantize } from '@lowbit/core';
import type { Codes } from '../codes.ts';
import { checkRecipeOptions } from '../options.ts';
import { addingBias, needed, type Recipe } from '../recipe.ts';
import { householderBlocks, mix, unmix } from './householder.ts';

/** Options of the recipes `ptq`, `psq` and `bhq`. */
export interface StatQuantOptions {
  /** The width of the output gradient in the product that gives `dx`: 2 to 8. Default 8. */
  bits?: number;
}

interface Saved {
  x: Codes;
  w: Codes;
}

/** A scale for each sample would lie on the summed axis of `dw`, so that product takes this too. */
const perTensor = { kind: 'affine', bits: 8, per: 'tensor' } as const;

const forward: Recipe<Saved>['forward'] = (x, w, { products }) =>
  products.quantizedOutput({ x, ...perTensor }, { x: w, ...perTensor });

function gradientScheme(per: 'tensor' | 'row', { bits = 8 }: StatQuantOptions) {
  checkInteger('bits', bits, 2, 8);
  return { kind: 'affine', bits, per } as const;
}

/** The recipes differ only in how they get `dx` from the gradient, which has a row for each sample. */
function direct(name: string, scheme: ReturnType<typeof gradientScheme>): Recipe<Saved> {
  return addingBias<Saved>({
    name,
    forward,
    backward(dy, saved, { products, random }, needs) {
      const dx = { x: dy, ...scheme, random: random(0) };
      const dw = { x: dy, ...perTensor, random: random(1) };
      return products.quantizedGradients({ dx, dw }, saved, needs);
    },
  });
}

/** Fully quantized, with one stochastic quantizer for the whole gradient tensor. */
export function ptq(options: StatQuantOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('ptq', [options, ...surplus], ['bits']);
  return direct('ptq', gradientScheme('tensor', options));
}

/** Fully quantized, with a scale for each sample's gradient: far less variance at the same cost. */
export function psq(options: StatQuantOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('psq', [options, ...surplus], ['bits']);
  return direct('psq', gradientScheme('row', options));
}

/** PSQ after mixing each large sample's gradient with several small ones. */
export function bhq(options: StatQuantOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('bhq', [options, ...surplus], ['bits']);
  const scheme = gradientScheme('row', options);
  const unmixed = direct('bhq', scheme);
  const recipe: Recipe<Saved> = {
    ...unmixed,
    backward(dy, saved, context, needs) {
      const { products, random } = context;
      const { samples } = products;
      if (samples === 1 || !needs.dx) return unmixed.backward(dy, saved, context, needs);
      const rows = dy.reshape([samples, dy.length / samples]);
      const blocks = householderBlocks(rows);
      const codes = quantize(mix(rows, blocks), { ...scheme, rounding: 'stochastic' }, random(0));
      const mixed = products.inputGradient(codes, saved.w);
      const dx = unmix(mixed.reshape([samples, mixed.length / samples]), blocks);
      return { dx, dw: unmixed.backward(dy, saved, context, { ...needs, dx: false }).dw };
    },
  };
  return addingBias(recipe);
}

/** f32 gradients, from the values that the saved codes stand for. */
export const floatBackward: Recipe<Saved>['backward'] = (dy, { x, w }, { products }, needs) =>
  needed(needs, {
    dx: () => products.inputGradient(dy, dequantize(w)),
    dw: () => products.weightGradient(dy, dequantize(x)),
  });

/** The same quantized forward pass with f32 gradients, which are the mean of those of the others. */
export function qat(options?: Record<string, never>, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('qat', [options, ...surplus], []);
  const recipe: Recipe<Saved> = { name: 'qat', forward, backward: floatBackward };
  return addingBias(recipe);
}
