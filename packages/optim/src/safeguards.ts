// The papers round each moment to its nearest code, and that alone lets weights run away in two ways.
// A second moment can round to far less than the first one implies, and the step is then huge. And a
// small first moment that decays by `beta` rounds back to its own code, so its weight never stops.
import { codeTable, type StateFormat } from '@lowbit/core';

/**
 * The largest `|m| / sqrt(v)` that exact moments reach, by Cauchy and Schwarz. It holds for corrected
 * ones at every step too. `ratio` is `beta1^2 / beta2`; from 1 on, there is no bound.
 */
function largestDirection(beta1: number, beta2: number, ratio: number): number {
  return ratio < 1 ? (1 - beta1) / Math.sqrt((1 - beta2) * (1 - ratio)) : Infinity;
}

/** The kernels' `slope`, which keeps a step within exact AdamW's largest. `bias` is `1 - beta1^step`. */
export function adamwSlope(beta1: number, beta2: number, bias: number): number {
  const ratio = beta1 === 0 ? 0 : (beta1 * beta1) / beta2;
  return 1 / (largestDirection(beta1, beta2, ratio) * bias);
}

/**
 * The same for SMMF. Its `beta2` starts at 0, where a bound for constant betas is infinite, so the
 * ratio is capped. The first steps of a sound run stay below the least bound, 2.
 */
export function smmfSlope(beta1: number, beta2: number): number {
  const ratio = beta1 ** 2 < 0.9 * beta2 ? beta1 ** 2 / beta2 : 0.9;
  return 1 / Math.max(2, largestDirection(beta1, beta2, ratio));
}

/** The values of the first moment's codes from 0 up, under a scale of 1. */
function magnitudesOf(format: StateFormat): number[] {
  if (format === 'companded-f32') return Array.from({ length: 128 }, (_, q) => q / (254 - q));
  const { values } = codeTable('dynamic-signed', format === 'block8' ? 8 : 4);
  return [...values].filter((value) => value >= 0);
}

/** The largest value, under a scale of 1, that rounds back to itself after `beta`. */
function largestStuck(format: StateFormat, beta: number): number {
  // A subnormal f16 scale does so itself, and holds its whole block.
  if (format === 'companded') return 1;
  const values = magnitudesOf(format);
  return values.findLast((value, i) => 2 * beta * value >= value + values[i - 1]) ?? 0;
}

/** Takes a value more than half way to the code below, in every format and even to 0. */
const largestBurst = 0.45;

/**
 * Gives the kernels' `idleGain` and `idleLevel` for a first moment in `format`. With no gradient, a
 * value that `beta` may not get off its code is held for some steps, and then decays for all of them
 * at once. So it reaches 0, at the exact rate.
 */
export function idleDecay(format: StateFormat) {
  let [knownBeta, idleLevel] = [NaN, 0];
  return (beta: number, step: number) => {
    if (beta <= largestBurst) return { idleGain: 1, idleLevel: 0 };
    if (beta !== knownBeta) {
      // A scale that shrinks can hold the codes above it too.
      [knownBeta, idleLevel] = [beta, 2.1 * largestStuck(format, beta)];
    }
    const period = Math.ceil(Math.log(largestBurst) / Math.log(beta));
    return { idleGain: beta ** (step % period === 0 ? period - 1 : -1), idleLevel };
  };
}
