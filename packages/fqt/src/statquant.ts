// Chen et al., "A Statistical Framework for Low-bitwidth Training of Deep Neural Networks" (2020).
import {
  checkInteger,
  dequantize,
  matmul,
  quantize,
  type QuantizedTensor,
  type Scheme,
  type Tensor,
} from '@lowbit/core';
import type { Recipe } from './recipe.ts';

export interface StatQuantOptions {
  /** The width of the output gradient in the product that gives `dx`: 2 to 8. Default 8. */
  bits?: number;
}

interface Saved {
  x: QuantizedTensor;
  w: QuantizedTensor;
}

const forwardScheme: Scheme = { kind: 'affine', bits: 8, per: 'tensor' };

/** A scale for each sample would lie on the summed axis of `dw`, so that product takes just one. */
const weightGradientScheme: Scheme = { ...forwardScheme, rounding: 'stochastic' };

function forward(x: Tensor, w: Tensor): { y: Tensor; saved: Saved } {
  const saved = { x: quantize(x, forwardScheme), w: quantize(w, forwardScheme) };
  return { y: matmul(saved.x, saved.w), saved };
}

function statQuant(
  name: string,
  per: 'tensor' | 'row',
  { bits = 8 }: StatQuantOptions,
): Recipe<Saved> {
  checkInteger('bits', bits, 2, 8);
  const inputGradientScheme: Scheme = { kind: 'affine', bits, per, rounding: 'stochastic' };
  return {
    name,
    forward,
    inputGradient: (dy, { w }, { random }) =>
      matmul(quantize(dy, inputGradientScheme, random(0)), w, { transposeB: true }),
    weightGradient: (dy, { x }, { random }) =>
      matmul(quantize(dy, weightGradientScheme, random(1)), x, {
        transposeA: true,
        transposeB: true,
      }),
  };
}

/** Fully quantized, with one stochastic quantizer for the whole gradient tensor. */
export function ptq(options: StatQuantOptions = {}): Recipe {
  return statQuant('ptq', 'tensor', options);
}

/** Fully quantized, with a scale for each sample's gradient: far less variance at the same cost. */
export function psq(options: StatQuantOptions = {}): Recipe {
  return statQuant('psq', 'row', options);
}

/** The same quantized forward pass with f32 gradients, which are the mean of those of PTQ and PSQ. */
export function qat(): Recipe {
  return {
    name: 'qat',
    forward,
    inputGradient: (dy, { w }) => matmul(dy, dequantize(w), { transposeB: true }),
    weightGradient: (dy, { x }) =>
      matmul(dy, dequantize(x), { transposeA: true, transposeB: true }),
  } satisfies Recipe<Saved> as Recipe;
}
