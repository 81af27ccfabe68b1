import { assign, checkInteger, compute, dispose, lazy, reduceAll, type Tensor } from '@lowbit/core';
import type { Gradients } from './recipe.ts';

/** Sums over all of a gradient's entries. */
export interface GradientNoise {
  /** Of one draw, about the mean of the draws. */
  variance: number;
  /** Of the mean of the draws from the reference. Without bias it is about `variance / draws`. */
  squaredBias: number;
  /** Of the reference. */
  squaredNorm: number;
}

/**
 * The bias and variance of the gradients that `draw` gives for the seeds from 0 to `draws - 1`.
 * `draw` runs in a scope.
 */
export async function measureGradients(
  draw: (seed: number) => Gradients,
  reference: Gradients,
  draws: number,
): Promise<Record<keyof Gradients, GradientNoise>> {
  checkInteger('draws', draws, 2, 2 ** 24);
  const { device } = reference.dx;
  const names = ['dx', 'dw'] as const;
  const sums = device.scope(() => {
    const moments = names.map((name) => [0, 1].map(() => device.zeros(reference[name].shape)));
    for (let seed = 0; seed < draws; seed++) {
      device.scope(() => {
        const gradients = draw(seed);
        for (const [index, [mean, spread]] of moments.entries()) {
          // Welford's update, which does not lose a small variance beside a large mean.
          const change = lazy(compute(lazy(gradients[names[index]]).sub(mean)));
          assign(spread, change.square().mulAdd(seed / (seed + 1), spread));
          assign(mean, change.mulAdd(1 / (seed + 1), mean));
        }
      });
    }
    return moments.map(([mean, spread], index) => {
      const expected = lazy(reference[names[index]]);
      return reduceAll([
        ['sum', lazy(spread).div(draws - 1)],
        ['sum', expected.sub(mean).square()],
        ['sum', expected.square()],
      ]);
    });
  });
  const read = async (parts: Tensor[]) => {
    const [[variance], [squaredBias], [squaredNorm]] = await Promise.all(
      parts.map((part) => part.read()),
    );
    return { variance, squaredBias, squaredNorm };
  };
  try {
    return { dx: await read(sums[0]), dw: await read(sums[1]) };
  } finally {
    dispose(sums);
  }
}
