import {
  compute,
  lazy,
  linearGroupSize,
  type LinearWeights,
  linearWidthOf,
  reduceAll,
  StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { fromBlocks } from '../../codecs/blocks.ts';
import { checkTensor, weightsOf } from '../../weights.ts';

export interface Underflow {
  /** The mean size of a weight's actual change, in spacings of its codes. */
  meanChange: number;
  /** The share of the wanted changes that nearest rounding would lose: those below half a spacing. */
  lostShare: number;
}

/** Measures one step. `before` is `weightsOf(weights)` from before it, and `wanted` its exact change. */
export async function measureUnderflow(
  weights: LinearWeights,
  before: Tensor,
  wanted: Tensor,
): Promise<Underflow> {
  StoredWeights.of(weights, 'weights', ['linear']);
  const { device, shape, length } = weights.codes;
  checkTensor('before', before, shape);
  checkTensor('wanted', wanted, shape);
  const top = 2 ** (linearWidthOf(weights) - 1) - 1;
  const sums = device.scope(() => {
    const perGroup = compute(
      lazy(weights.scales.reshape([weights.scales.length, 1]))
        .inverseOrZero()
        .mul(top),
    );
    const perSpacing = fromBlocks(lazy(perGroup).add(device.zeros([linearGroupSize])), shape);
    return reduceAll([
      ['sum', lazy(weightsOf(weights)).sub(before).abs().mul(perSpacing)],
      ['sum', lazy(wanted).abs().mul(perSpacing).less(0.5)],
    ]);
  });
  const reads = sums.map((sum) => sum.read());
  for (const sum of sums) sum.dispose();
  const [[change], [lost]] = await Promise.all(reads);
  return { meanChange: change / length, lostShare: lost / length };
}

export interface ConvexRun {
  smoothness: number;
  /** From the first weights to the best. */
  squaredDistance: number;
  lr: number;
  beta: number;
  microbatches: number;
  steps: number;
  /** The total variances of sampling, and of rounding each kind of tensor. */
  variances: Record<'sampling' | 'gradient' | 'momentum' | 'weights', number>;
}

/**
 * Theorem 1: a bound on the expected gap at the mean of SGD's iterates, for a convex loss. It is
 * infinite where `lr` is above the theorem's limit.
 */
export function convergenceBound({
  smoothness,
  squaredDistance,
  lr,
  beta,
  microbatches,
  steps,
  variances,
}: ConvexRun): number {
  if (lr > (1 - beta) / ((microbatches + 2) * smoothness)) return Infinity;
  const transient = (smoothness * beta) / (1 - beta) + (1 - beta) / (lr * microbatches);
  const noise =
    lr * (variances.sampling + variances.gradient + variances.momentum / (2 * microbatches)) +
    ((1 + 2 * beta ** 2) * variances.weights) / (2 * lr * microbatches);
  return (transient * squaredDistance) / (2 * steps) + noise / (1 - beta);
}
