// "1-Bit FQT: Pushing the Limit of Fully Quantized Training to 1-bit" (2024).
import {
  assign,
  badInput,
  checkChoice,
  checkInteger,
  compute,
  computeAll,
  lazy,
  mm,
  reduce,
  scatterAdd,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { coded, type Codes, decoded, filled, taintOf } from '../codes.ts';
import { learn, learnedState } from '../learned.ts';
import { checkFlags, checkRange, checkRecipeOptions } from '../options.ts';
import { needed, type Recipe, type StepContext } from '../recipe.ts';
import { byBitPlanes, prune, type Pruning } from './pruning.ts';

const gradientModes = ['sampled', 'topk', 'psq', 'ptq', 'float'] as const;

/** Options of the recipe `oneBit`. */
export interface OneBitOptions {
  /**
   * `sampled`, the default, prunes without bias. `topk` keeps the largest groups and is biased.
   * `psq` and `ptq` prune nothing, and `float` does not quantize the gradient.
   */
  gradient?: (typeof gradientModes)[number];
  /** The gradient's bits for each element: 1 to 4. Default 1. */
  averageBits?: number;
  /** The bits of a group that survives pruning. Default 4, or 8 for an average above 2. */
  bits?: number;
  /** Multiplies gradient codes one bit plane at a time. The sums are the same. Default false. */
  bitPlanes?: boolean;
  /** The first scale of each output. Default `1 / sqrt(taps * channels)`. */
  scale?: number;
  /** Adam's rate for those scales, as a share of their value. 0 fixes them. Default 0.001. */
  scaleRate?: number;
}

interface Binarized {
  signs: Codes;
  /** Where the straight-through gradient passes. */
  passes: Tensor;
}

/** +1 for what is positive and -1 for the rest, a convolution's padding included. */
function binarized(x: Tensor): Binarized {
  const [negative, passes] = computeAll([
    [lazy(x).lessEqual(0), 'u1'],
    [lazy(x).abs().less(1), 'u1'],
  ]);
  // A set bit of `i1` reads as -1.
  const codes = negative.view(0, 'i1', x.shape);
  const signs = coded(codes, compute(lazy(taintOf(x)).add(2)), filled(x.device, [1], 1));
  return { signs: { ...signs, padding: x.device.tensor([-1], [1], 'i1') }, passes };
}

function masked(gradient: Tensor, { passes }: Binarized, taint: Value = 0): Tensor {
  const matrix = gradient.reshape(passes.shape);
  assign(matrix, lazy(matrix).mulAdd(passes, taint));
  return matrix;
}

type Saved = Record<'x' | 'w', Binarized>;

function floatGradients(dy: Tensor, { x, w }: Saved, { products, state }: StepContext) {
  const g = compute(lazy(dy).mul(state.tensors.scales));
  const floats = (signs: Codes) => compute(decoded(signs));
  return {
    dx: () => masked(products.inputGradient(g, floats(w.signs)), x),
    dw: () => masked(mm(g, floats(products.patches(x.signs)), { transposeA: true }), w),
  };
}

function prunedGradients(
  dy: Tensor,
  { x, w }: Saved,
  context: StepContext,
  pruning: Pruning,
  bitPlanes: boolean,
) {
  const { products, state, random } = context;
  const { samples, positions, shape } = products;
  const gradientBy = (by: 'sample' | 'channel', of: Binarized, product: (g: Codes) => Tensor) => {
    const [groups, use] = by === 'sample' ? [samples, 0] : [shape.outputs, 2];
    const gradient = dy.reshape([samples, positions, shape.outputs]);
    const sources = [random(use), random(use + 1)];
    const { codes, indices, taint } = prune(gradient, state.tensors.scales, by, pruning, sources);
    const part = bitPlanes ? byBitPlanes(codes, pruning.bits, product) : product(codes);
    const whole = indices
      ? scatterAdd(part.reshape([indices.length, part.length / indices.length]), indices, groups)
      : part;
    return masked(whole, of, taint.reshape([1]));
  };
  return {
    dx: () => gradientBy('sample', x, (g) => products.inputGradient(g, w.signs)),
    dw: () => gradientBy('channel', w, (g) => products.weightGradient(g, x.signs)),
  };
}

/** Binary weights and activations, and gradients of one bit on average. It suits fine-tuning. */
export function oneBit(options: OneBitOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions(
    'oneBit',
    [options, ...surplus],
    ['gradient', 'averageBits', 'bits', 'bitPlanes', 'scale', 'scaleRate'],
  );
  const {
    gradient = 'sampled',
    averageBits = 1,
    bitPlanes = false,
    scale,
    scaleRate = 1e-3,
  } = options;
  checkChoice('gradient', gradient, gradientModes);
  checkInteger('averageBits', averageBits, 1, 4);
  const prunes = gradient === 'sampled' || gradient === 'topk';
  const bits = prunes ? (options.bits ?? (averageBits > 2 ? 8 : 4)) : averageBits;
  if (prunes) checkInteger('bits', bits, averageBits + 1, 8);
  else if ((options.bits ?? bits) !== bits)
    throw badInput(
      `bits is for groups that survive pruning, and ${gradient} prunes none: set averageBits`,
    );
  checkFlags({ bitPlanes });
  if (scale !== undefined) checkRange('scale', scale, 1e-8, 1e8);
  checkRange('scaleRate', scaleRate, 0, 1);
  const recipe: Recipe<Saved> = {
    name: 'one-bit',
    createState: (device, { outputs, taps, channels }) => ({
      tensors: learnedState(device, 'scales', [outputs], scale ?? (taps * channels) ** -0.5),
    }),
    forward(x, w, { products, state: { tensors } }) {
      const saved = { x: binarized(x), w: binarized(w) };
      const { codes, scales } = saved.w.signs;
      const weights = coded(
        codes,
        compute(lazy(scales).mul(tensors.scales)),
        tensors.scales,
        'row',
      );
      return { y: products.output(saved.x.signs, weights), saved };
    },
    backward(dy, saved, context, needs) {
      const gradients = needed(
        needs,
        gradient === 'float'
          ? floatGradients(dy, saved, context)
          : prunedGradients(dy, saved, context, { mode: gradient, bits, averageBits }, bitPlanes),
      );
      if (needs.dw && scaleRate > 0) {
        // Counting the bits again keeps the saved activations at two bits each.
        const unscaled = context.products.output(saved.x.signs, saved.w.signs);
        const ofScales = reduce('sum', lazy(unscaled).mul(dy), [0]);
        learn(context, 'scales', ofScales, { rate: scaleRate, relative: true, floor: 1e-8 });
      }
      return gradients;
    },
  };
  return recipe;
}
