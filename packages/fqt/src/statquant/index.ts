// Chen et al., "A Statistical Framework for Low-bitwidth Training of Deep Neural Networks" (2020).
import { checkInteger, dequantize, quantize, type Scheme, type Tensor } from '@lowbit/core';
import type { Codes } from '../codes.ts';
import { checkRecipeOptions } from '../options.ts';
import { needed, type Recipe, type StepContext } from '../recipe.ts';
import { householderBlocks, mix, unmix } from './householder.ts';

export interface StatQuantOptions {
  /** The width of the output gradient in the product that gives `dx`: 2 to 8. Default 8. */
  bits?: number;
}

interface Saved {
  x: Codes;
  w: Codes;
}

const forwardScheme: Scheme = { kind: 'affine', bits: 8, per: 'tensor' };

/** A scale for each sample would lie on the summed axis of `dw`, so that product takes just one. */
const weightGradientScheme: Scheme = { ...forwardScheme, rounding: 'stochastic' };

function forward(x: Tensor, w: Tensor, { products }: StepContext): { y: Tensor; saved: Saved } {
  const saved = { x: quantize(x, forwardScheme), w: quantize(w, forwardScheme) };
  return { y: products.output(saved.x, saved.w), saved };
}

/** The recipes differ only in how they get `dx` from the gradient, which has a row for each sample. */
function statQuant(
  name: string,
  inputGradient: (samples: Tensor, w: Codes, context: StepContext) => Tensor,
): Recipe<Saved> {
  return {
    name,
    forward,
    backward(dy, { x, w }, context, needs) {
      const { products, random } = context;
      const bySample = [products.samples, dy.length / products.samples];
      return needed(needs, {
        dx: () => inputGradient(dy.reshape(bySample), w, context),
        dw: () => products.weightGradient(quantize(dy, weightGradientScheme, random(1)), x),
      });
    },
  };
}

function gradientScheme(per: 'tensor' | 'row', { bits = 8 }: StatQuantOptions): Scheme {
  checkInteger('bits', bits, 2, 8);
  return { kind: 'affine', bits, per, rounding: 'stochastic' };
}

function direct(name: string, scheme: Scheme): Recipe {
  return statQuant(name, (samples, w, { products, random }) =>
    products.inputGradient(quantize(samples, scheme, random(0)), w),
  );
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
  return statQuant('bhq', (samples, w, { products, random }) => {
    const product = (rows: Tensor) => products.inputGradient(quantize(rows, scheme, random(0)), w);
    if (products.samples === 1) return product(samples);
    const blocks = householderBlocks(samples);
    const mixed = product(mix(samples, blocks));
    return unmix(mixed.reshape([products.samples, mixed.length / products.samples]), blocks);
  });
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
  return recipe;
}
