// Importance sampling into a fixed number of slots, so that no step has to read a count back.
import {
  arange,
  badInput,
  compute,
  cumsum,
  gather,
  lazy,
  reduce,
  scatterAdd,
  sortDescending,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { filled } from './codes.ts';

/** For each whole number below `size`, how many in each row of `values [lists, n]` are at most that. */
export function countsUpTo(values: Tensor, size: number): Tensor {
  const { device, length, shape } = values;
  const lists = shape[0];
  const starts = lazy(arange(device, lists).reshape([lists, 1])).mul(size);
  const bins = compute(lazy(values).less(size).select(starts.add(values), -1), 'i32');
  const counts = scatterAdd(filled(device, [length], 1), bins, lists * size);
  return cumsum(counts.reshape([lists, size]));
}

function ascendingRows(scores: Tensor): Tensor {
  const [lists, n] = scores.shape;
  let order = sortDescending(compute(lazy(scores).mul(-1)));
  // The sort is stable, so a second one by list keeps each list in order.
  if (lists > 1)
    order = gather(order, sortDescending(compute(lazy(order).add(0.5).div(n).floor().mul(-1))));
  return gather(scores.reshape([lists * n]), order).reshape([lists, n]);
}

/** `min(1, λ score)` for each row of `scores [lists, n]`, with the λ that makes it sum to `budget`. */
export function cappedProbabilities(scores: Tensor, budget: number): Tensor {
  const n = scores.shape[1];
  // If all above a place are pinned at 1, the rest share what is left. The true 1/λ is the least.
  const left = lazy(arange(scores.device, n)).add(budget - n + 1);
  const candidates = left.greater(0).select(lazy(cumsum(ascendingRows(scores))).div(left), 3e38);
  const level = reduce('min', candidates, [1]);
  const capped = lazy(scores).less(level).select(lazy(scores).div(level), 1);
  return compute(lazy(scores).greater(0).mul(capped));
}

/** The finest steps of probability whose running sums stay exact in f32. */
function resolutionFor(slots: number): number {
  return 2 ** Math.floor(24 - Math.log2(slots + 1));
}

/** Capped probabilities in whole steps that sum to at most `slots`. None that was positive is 0. */
export function drawableProbabilities(scores: Tensor, slots: number): Tensor {
  const resolution = resolutionFor(slots);
  // Rounding up adds under a step to each, and the f32 sums behind them are not exact.
  const budget = slots * (1 - 2 ** -16) - scores.shape[1] / resolution;
  if (budget < slots / 2) throw badInput(`${scores.shape[1]} rows are too many to sample from`);
  const positive = lazy(scores).greater(0);
  const steps = lazy(cappedProbabilities(scores, budget)).mul(-resolution).floor().mul(-1).max(1);
  const allFit = lazy(reduce('sum', positive, [1])).lessEqual(slots);
  return compute(allFit.select(1, steps.div(resolution)).mul(positive));
}

/**
 * Systematic sampling: the probabilities `[lists, n]` are laid end to end, and a comb with teeth one
 * apart falls on them at the offset `noise`. Each entry is drawn with exactly its probability, at
 * most once. Gives i32 `[lists, slots]` indices into all the entries; an empty slot holds -1.
 */
export function drawSystematic(probabilities: Tensor, slots: number, noise: Value): Tensor {
  const { device, shape } = probabilities;
  const [lists, n] = shape;
  const resolution = resolutionFor(slots);
  const offsets = filled(device, [lists, 1], lazy(noise).mul(resolution).floor());
  const teeth = lazy(cumsum(probabilities))
    .mulAdd(resolution, offsets)
    .mul(1 / resolution)
    .floor();
  const within = lazy(countsUpTo(compute(teeth), slots));
  const starts = lazy(arange(device, lists).reshape([lists, 1])).mul(n);
  return compute(within.less(n).select(within.add(starts), -1), 'i32');
}
