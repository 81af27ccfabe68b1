// Ways to turn a float gradient into -1, 0 and 1.
import {
  asF32,
  badInput,
  checkChoice,
  checkOptions,
  compute,
  type Expression,
  type FloatTensor,
  lazy,
  type RandomSource,
  reduce,
  scatterAdd,
  slice,
  sortDescending,
  type Tensor,
  uniform,
  type Value,
} from '@lowbit/core';
import { checkTensor } from '../../weights.ts';

/** Gives a value of the gradient's shape, of which the step takes the sign. */
export type GradientOracle = (grad: Tensor, random: RandomSource) => Value;

const zeroShare = 0.1;

/** Zeroes the smallest tenth, lower indices first among equals. */
function deterministic(grad: Tensor): Value {
  const { device, length, shape } = grad;
  const count = Math.floor(zeroShare * length);
  if (count === 0) return grad;
  const smallestFirst = sortDescending(compute(lazy(grad).abs().mul(-1)));
  const ones = compute(lazy(device.zeros([count])).add(1));
  const dropped = scatterAdd(ones, slice(smallestFirst, 0, 0, count), length);
  return lazy(dropped.reshape(shape)).select(0, grad);
}

/** Wen et al. (2017): an element survives in proportion to its magnitude. */
function terngrad(grad: Tensor, random: RandomSource): Value {
  const magnitude = lazy(grad).abs();
  const survives = uniform(random).mul(reduce('max', magnitude)).less(magnitude);
  // Computed apart, because the step's own kernel already draws two random numbers.
  return compute(survives.mul(lazy(grad).sign()), 'i2');
}

/** Of the sums of votes that "No Backward" has in a gradient's place, keeps those of at least the mean size. */
function influential(votes: Tensor): Value {
  const size = lazy(votes).abs();
  const least = compute(lazy(reduce('sum', size)).div(votes.length));
  return compute(size.less(least).select(0, lazy(votes).sign()), 'i2');
}

const ternarizers = {
  sign: (grad: Tensor): Value => grad,
  deterministic,
  terngrad,
  'no-backward': influential,
};

export const ternarizerNames = Object.keys(ternarizers);
export type Ternarizer = keyof typeof ternarizers | GradientOracle;

export function ternarize(how: Ternarizer, grad: Tensor, random: RandomSource): Expression {
  if (typeof how !== 'function') checkChoice('ternarizer', how, ternarizerNames);
  const value = lazy((typeof how === 'function' ? how : ternarizers[how])(grad, random));
  if (value.shape.join() !== grad.shape.join()) {
    throw badInput(`a ternarizer must keep the gradient's shape, [${grad.shape.join(', ')}]`);
  }
  return value.sign();
}

export interface ZerothOrderOptions {
  /** Use a new step for each call. */
  random: RandomSource;
  /** The share of the weights that are perturbed. Default 0.3. */
  density?: number;
  /** The std of a perturbation. Default 1e-3. */
  mu?: number;
}

/** Close to normal (Tukey's lambda distribution), and exactly symmetric. */
function bellNoise(u: Expression): Expression {
  const power = (x: Expression) => x.log().mul(0.135).exp();
  const inside = u.add(2 ** -25).min(1 - 2 ** -24);
  return power(inside)
    .sub(power(lazy(1).sub(inside)))
    .mul(1 / 0.1975);
}

/**
 * Ternary gradients with no backward pass, from two losses at sparsely perturbed weights. `loss`
 * gives a tensor of one element.
 */
export function zerothOrderGradients(
  weights: readonly Tensor[],
  loss: (weights: Tensor[]) => Tensor,
  options: ZerothOrderOptions,
): FloatTensor[] {
  checkOptions('zerothOrderGradients', options, ['random', 'density', 'mu']);
  const { random, density = 0.3, mu = 1e-3 } = options ?? {};
  if (!random)
    throw badInput('zerothOrderGradients needs the option random, such as { seed, step }');
  checkOptions('random', random, ['seed', 'stream', 'step']);
  if (!Array.isArray(weights as unknown)) throw badInput('weights must be a list of tensors');
  if (weights.length === 0) throw badInput('there are no weights to perturb');
  weights.forEach((each, index) => checkTensor(`weights ${index}`, each));
  if (typeof loss !== 'function') throw badInput('loss must be a function of the weights');
  if (!([density, mu].every(Number.isFinite) && density > 0 && density <= 1 && mu > 0)) {
    throw badInput(
      `density must be above 0 and at most 1, and mu above 0, not ${density} and ${mu}`,
    );
  }
  const { device } = weights[0];
  // Drawn again for each use, so that the noise takes no memory.
  const noise = (index: number) => {
    const draw = (role: number) =>
      uniform({ ...random, stream: (random.stream ?? 0) * 2 ** 24 + 2 * index + role });
    return draw(0)
      .less(density)
      .mul(bellNoise(draw(1)));
  };
  return device.scope(() => {
    const [above, below] = [mu, -mu].map((size) =>
      device.scope(() => {
        const moved = weights.map((w, index) => compute(noise(index).mulAdd(size, w)));
        const value = loss(moved);
        checkTensor('the loss', value);
        return asF32(value, 'the loss').reshape([]);
      }),
    );
    const direction = lazy(above).sub(below).sign();
    return weights.map((w, index) =>
      compute(lazy(w).mulAdd(0, noise(index).sign().mul(direction))),
    );
  });
}
