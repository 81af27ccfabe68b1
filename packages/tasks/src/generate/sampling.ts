// Picks the next token from its logits.
import { checkInteger, checkNumber, LowbitError, maxElements } from '@lowbit/core';

export interface SamplingOptions {
  /** Divides the logits. 0 always takes the likeliest token. Default 0.7. */
  temperature?: number;
  /** Draws among this many of the likeliest tokens. By default among all. */
  topK?: number;
  /** Of those, draws among the fewest likeliest whose share reaches this. Default 1. */
  topP?: number;
}

export function checkSampling({ temperature, topK, topP }: SamplingOptions): void {
  if (temperature !== undefined) checkNumber('temperature', temperature, 0);
  if (topK !== undefined) checkInteger('topK', topK, 1, maxElements);
  if (topP !== undefined) checkNumber('topP', topP, 0, 1);
}

function argmax(logits: ArrayLike<number>): number {
  let [best, sum] = [0, 0];
  for (let id = 0; id < logits.length; id++) {
    if (logits[id] > logits[best]) best = id;
    sum += logits[id];
  }
  if (!Number.isFinite(sum))
    throw new LowbitError('non-finite', "the model's logits are not finite");
  return best;
}

function sumOf(weights: Float64Array): number {
  let sum = 0;
  for (let id = 0; id < weights.length; id++) sum += weights[id];
  return sum;
}

/** The least weight that `topK` and `topP` keep. */
function cutoffOf(weights: Float64Array, topK: number, topP: number): number {
  const top = weights.toSorted().reverse().subarray(0, topK);
  let wanted = topP * sumOf(top);
  return top.find((weight) => (wanted -= weight) <= 0) ?? top[top.length - 1];
}

/** `draw` is uniform, from 0 and below 1. */
export function sample(logits: ArrayLike<number>, options: SamplingOptions, draw: number): number {
  const { temperature = 0.7, topK = logits.length, topP = 1 } = options;
  const best = argmax(logits);
  if (temperature === 0) return best;
  let weights = new Float64Array(logits.length);
  for (let id = 0; id < logits.length; id++)
    weights[id] = Math.exp((logits[id] - logits[best]) / temperature);
  if (topK < logits.length || topP < 1) {
    const cutoff = cutoffOf(weights, topK, topP);
    weights = weights.map((weight) => (weight < cutoff ? 0 : weight));
  }
  let left = draw * sumOf(weights);
  for (let id = 0; id < weights.length; id++) if ((left -= weights[id]) < 0) return id;
  return best;
}
