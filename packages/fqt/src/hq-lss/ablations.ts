import {
  checkChoice,
  compute,
  gather,
  lazy,
  slice,
  sortDescending,
  type Tensor,
} from '@lowbit/core';
import { exact } from '../exact.ts';
import { checkRange, checkRecipeOptions } from '../options.ts';
import type { Recipe } from '../recipe.ts';
import { initialStep, nearestValues } from './hadamard-quantizer.ts';

const axesOf = { tensor: [0, 1], token: [1], channel: [0] };

export interface LsqAblationOptions {
  /** Which activations share a step. Default `tensor`. */
  per?: keyof typeof axesOf;
  /** This share of the activations, the largest, stays in f32. Default 0. */
  floatShare?: number;
}

/**
 * The other ways round outliers that the Hadamard quantizer is compared with. Not all have an
 * integer product, so this is a simulation: it rounds to 4 bits and multiplies in f32.
 */
export function lsqAblation(options: LsqAblationOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('lsqAblation', [options, ...surplus], ['per', 'floatShare']);
  const { per = 'tensor', floatShare = 0 } = options;
  checkChoice('per', per, Object.keys(axesOf));
  checkRange('floatShare', floatShare, 0, 1);
  function activations(x: Tensor): Tensor {
    const coarse = nearestValues(x, initialStep(x, axesOf[per]));
    const count = Math.floor(floatShare * x.length);
    if (count === 0) return compute(coarse);
    const sizes = compute(lazy(x).abs()).reshape([x.length]);
    const least = gather(sizes, slice(sortDescending(sizes), 0, count - 1, count));
    return compute(lazy(x).abs().less(least).select(coarse, x));
  }
  const floats = exact();
  return {
    ...floats,
    name: 'lsq-ablation',
    forward: (x, w, context) =>
      floats.forward(
        activations(x),
        compute(nearestValues(w, initialStep(w, axesOf.tensor))),
        context,
      ),
  };
}
