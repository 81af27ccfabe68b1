// A uniform quantizer whose step is trained (Esser et al., "Learned Step Size Quantization", 2020).
import {
  assign,
  computeAll,
  type Expression,
  lazy,
  reduce,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { codeTypeFor, inSteps } from './codes.ts';

/** The values `step * code`, for the codes from `low` to `high`. */
export interface Grid {
  step: Tensor;
  low: Value;
  high: Value;
}

/** A slope of half a step is stored as 125, which leaves ±127 to mark clipped values. */
const slopeScale = 250;

/**
 * Rounds to nearest, and stores `code - shift`. In place of `x`, the backward pass needs `slopes`:
 * one byte that holds how each result moves with the step, and whether it was clipped.
 */
export function ontoGrid(x: Tensor, { step, low, high }: Grid, bits: number, shift?: Tensor) {
  const scaled = inSteps(x, step);
  const clipped = scaled.clamp(low, high);
  const code = clipped.round();
  const excess = scaled.sub(clipped);
  const slope = excess.select(excess.sign().mul(127), code.sub(scaled).mul(slopeScale));
  const [codes, slopes] = computeAll([
    [shift ? code.sub(shift) : code, codeTypeFor(bits)],
    [slope, 'i8'],
  ]);
  return { codes, slopes };
}

const isInside = (slopes: Tensor): Expression => lazy(slopes).abs().less(126);

/** The gradient of the step, from that of the quantized values, summed over `axes`. */
export function stepGradient(
  gradient: Tensor,
  slopes: Tensor,
  { low, high }: Grid,
  axes?: readonly number[],
): Tensor {
  const clipped = lazy(slopes).less(0).select(low, high);
  const slope = isInside(slopes).select(lazy(slopes).mul(1 / slopeScale), clipped);
  return reduce('sum', slope.mul(gradient), axes);
}

/** Zeroes the gradient of clipped values, in place. */
export function maskClipped(gradient: Tensor, slopes: Tensor): Tensor {
  assign(gradient, isInside(slopes).mul(gradient));
  return gradient;
}
