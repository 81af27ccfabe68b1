// A causal depthwise convolution of `[batch, tokens, channels]` by `weight [channels, kernelSize]`,
// whose last tap is the current token. Call these inside a scope.
import { assign, concat, lazy, reduce, slice, type Tensor, type Value } from '@lowbit/core';

/** How many earlier tokens a convolution keeps between calls. A tensor cannot be empty. */
export const windowLength = (kernelSize: number) => Math.max(kernelSize - 1, 1);

/**
 * Gives `x` moved `lag` tokens later, or earlier if that is negative. What moves in is zeros, or
 * `window`, which then receives the last tokens.
 */
function shifter(x: Tensor, maxLag: number, window?: Tensor): (lag: number) => Tensor {
  const margin = window ?? x.device.zeros(x.shape.with(1, windowLength(Math.abs(maxLag) + 1)));
  const padded = concat(maxLag > 0 ? [margin, x] : [x, margin], 1);
  if (window) assign(window, slice(padded, 1, x.shape[1], padded.shape[1]));
  const start = Math.max(maxLag, 0);
  return (lag) => (lag === 0 ? x : slice(padded, 1, start - lag, start - lag + x.shape[1]));
}

/** With a `direction` of -1 it looks ahead, which is the transpose. */
function convolve(
  x: Tensor,
  weight: Tensor,
  bias: Value,
  direction: 1 | -1,
  window?: Tensor,
): Tensor {
  const [channels, kernelSize] = weight.shape;
  const shifted = shifter(x, direction * (kernelSize - 1), window);
  const sum = x.device.empty(x.shape);
  for (let tap = 0; tap < kernelSize; tap++) {
    x.device.scope(() => {
      const factors = slice(weight, 1, tap, tap + 1).reshape([channels]);
      const source = lazy(shifted(direction * (kernelSize - 1 - tap)));
      assign(sum, source.mulAdd(factors, tap === 0 ? bias : sum));
    });
  }
  return sum;
}

/** `window [batch, windowLength, channels]` holds the tokens before `x`, and is moved on past it. */
export const causalConv = (x: Tensor, weight: Tensor, bias: Value, window?: Tensor) =>
  convolve(x, weight, bias, 1, window);

export const causalConvInputGradient = (dy: Tensor, weight: Tensor) => convolve(dy, weight, 0, -1);

export function causalConvWeightGradient(dy: Tensor, x: Tensor, kernelSize: number): Tensor {
  const shifted = shifter(x, kernelSize - 1);
  const taps = Array.from({ length: kernelSize }, (_, tap) =>
    x.device.scope(() => reduce('sum', lazy(shifted(kernelSize - 1 - tap)).mul(dy), [0, 1])),
  );
  return concat(
    taps.map((sums) => sums.reshape([x.shape[2], 1])),
    1,
  );
}
