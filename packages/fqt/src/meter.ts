import { assign, checkInteger, compute, dispose, lazy, reduceAll, type Tensor } from '@lowbit/core';
import { checkArity, checkKind, checkTensor } from './options.ts';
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

const names = ['dx', 'dw'] as const;

/**
 * The bias and variance of the gradients that `draw` gives for the seeds from 0 to `draws - 1`.
 * `draw` runs in a scope.
 */
export async function measureGradients(
  draw: (seed: number) => Gradients,
  reference: Gradients,
  draws: number,
): Promise<Record<keyof Gradients, GradientNoise>> {
  checkArity('measureGradients', arguments.length, 3);
  checkKind('draw', draw, typeof draw === 'function', 'a function');
  for (const name of names) checkTensor(`the reference's ${name}`, reference?.[name]);
  checkInteger('draws', draws, 2, 2 ** 24);
  const { device } = reference.dx;
  const sums = device.scope(() => {
    const moments = names.map((name) => [0, 1].map(() => device.zeros(reference[name].shape)));
    for (let seed = 0; seed < draws; seed++) {
      device.scope(() => {
        const gradients = draw(seed);
        for (const [index, [mean, sumOfSquares]] of moments.entries()) {
          const [name, drawn] = [names[index], gradients?.[names[index]]];
          checkKind(
            `the drawn ${name}`,
            drawn,
            drawn?.length === mean.length,
            `a tensor of ${mean.length} elements, as the reference is`,
          );
          // Welford's update, which does not lose a small variance beside a large mean.
          const change = lazy(compute(lazy(drawn.reshape(mean.shape)).sub(mean)));
          assign(sumOfSquares, change.square().mulAdd(seed / (seed + 1), sumOfSquares));
          assign(mean, change.mulAdd(1 / (seed + 1), mean));
        }
      });
    }
    return moments.map(([mean, sumOfSquares], index) => {
      const expected = lazy(reference[names[index]]);
      return reduceAll([
        ['sum', lazy(sumOfSquares).div(draws - 1)],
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
    const [dx, dw] = await Promise.all(sums.map(read));
    return { dx, dw };
  } finally {
    dispose(sums);
  }
}
