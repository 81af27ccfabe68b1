// Kim et al., "Toward INT4 Fixed-Point Training via Exploring Quantization Error for Gradients" (2024).
import {
  assign,
  checkChoice,
  checkInteger,
  compute,
  computeAll,
  lazy,
  reduceAll,
  type Tensor,
  uniform,
} from '@lowbit/core';
import { coded, type Codes, codeTypeFor, compact, filled, finite, largestCode } from '../codes.ts';
import { type Grid, maskClipped, ontoGrid, stepGradient } from '../learned-step.ts';
import { learn, learnedState } from '../learned.ts';
import { checkFlags, checkRange, checkRecipeOptions } from '../options.ts';
import { addingBias, needed, type Recipe, type StepContext } from '../recipe.ts';
import {
  intervalCodes,
  measured,
  mostSimilarTicks,
  nextTicks,
  settledTicks,
  storeTicks,
} from './interval.ts';

const signs = ['signed', 'unsigned', 'first-batch'] as const;
type Sign = (typeof signs)[number];

/** Options of the recipe `lbt`. */
export interface LbtOptions {
  /** Of weights, activations and gradients: 2 to 8. Default 4. */
  bits?: number;
  /** `first-batch`, the default, takes unsigned codes if the first batch has nothing negative. */
  activations?: Sign;
  /** γ: the paper's controller, a fixed share of the largest gradient, or DSGC's search. */
  interval?: 'adaptive' | 'dsgc' | number;
  /** Starts γ where it would settle on the first gradient, and not at 1. Default false. */
  warmStart?: boolean;
  /** The share of gradients that count as large. Default 0.001. */
  alpha?: number;
  /** The step of γ. Default 0.001. */
  beta?: number;
  /** Adam's rate for the clipping values of weights and activations. Default 0.00001. */
  clipRate?: number;
}

const smallestClip = 1e-8;
const dsgcPeriod = 100;

interface Clipped {
  matrix: Codes;
  slopes: Tensor;
  grid: Grid;
}

/** The learned clipping value, or one from the std of `x` if none is set yet. */
function clipOf(
  x: Tensor,
  name: string,
  sign: Sign,
  { state: { tensors }, training }: StepContext,
) {
  const [sum, squares, least] = reduceAll([
    ['sum', x],
    ['sum', lazy(x).square()],
    ['min', x],
  ]);
  const stored = tensors[name];
  const isSet = lazy(stored).greater(0);
  const unsigned =
    sign === 'first-batch'
      ? compute(isSet.select(tensors.unsigned, lazy(0).lessEqual(least)))
      : filled(x.device, [1, 1], Number(sign === 'unsigned'));
  const meanSquare = lazy(squares).div(x.length);
  const variance = meanSquare.sub(lazy(sum).div(x.length).square());
  // A constant tensor has no std to go by.
  const std = variance.greater(meanSquare.mul(1e-5)).select(variance, meanSquare).sqrt();
  const first = std.mul(lazy(unsigned).select(3 / Math.sqrt(1 - 2 / Math.PI), 3));
  const clip = compute(isSet.select(stored, first).add(lazy(sum).mul(0)));
  if (training) assign(stored, finite(clip).select(clip, stored));
  if (training && sign === 'first-batch') assign(tensors.unsigned, unsigned);
  return { clip, unsigned: lazy(unsigned) };
}

function clipped(x: Tensor, name: string, sign: Sign, bits: number, context: StepContext): Clipped {
  const { clip, unsigned } = clipOf(x, name, sign, context);
  const top = largestCode(bits);
  const highest = unsigned.select(2 ** bits - 1, top);
  const [step, low, high] = computeAll([
    [lazy(clip).div(highest), 'f32'],
    [unsigned.select(0, -top), 'f32'],
    [highest, 'f32'],
  ]);
  const grid = { step, low, high };
  // Unsigned codes are stored centred on zero.
  const shift = sign === 'signed' ? undefined : compute(unsigned.mul(top + 1));
  const { codes, slopes } = ontoGrid(x, grid, bits, shift);
  const matrix = {
    ...coded(codes, step, shift && compute(lazy(shift).mul(step))),
    padding: shift && compute(lazy(shift).mul(-1), codeTypeFor(bits)),
  };
  return { matrix, slopes, grid };
}

/** 4 bits throughout, with a clipping interval that keeps the error of large gradients small. */
export function lbt(options: LbtOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions(
    'lbt',
    [options, ...surplus],
    ['bits', 'activations', 'interval', 'warmStart', 'alpha', 'beta', 'clipRate'],
  );
  const { bits = 4, activations = 'first-batch', interval = 'adaptive' } = options;
  const { warmStart = false, alpha = 1e-3, beta = 1e-3, clipRate = 1e-5 } = options;
  checkInteger('bits', bits, 2, 8);
  checkChoice('activations', activations, signs);
  if (typeof interval === 'number') checkRange('interval', interval, 0.001, 1);
  else checkChoice('interval', interval, ['adaptive', 'dsgc']);
  checkFlags({ warmStart });
  checkRange('alpha', alpha, 0, 1);
  checkRange('beta', beta, 1e-6, 0.5);
  checkRange('clipRate', clipRate, 0, 1);
  const controller = { bits, alpha, beta };

  function gradientCodes(dy: Tensor, { state, step, random }: StepContext): Codes {
    const from = measured(dy);
    const ticks = state.tensors.intervalTicks;
    if (interval === 'dsgc' && step % dsgcPeriod === 0)
      storeTicks(ticks, mostSimilarTicks(from, controller), from);
    if (interval === 'adaptive' && warmStart && step === 0)
      storeTicks(ticks, settledTicks(from, controller), from);
    const codes = intervalCodes(from, ticks, controller, uniform(random(0)));
    if (interval === 'adaptive') storeTicks(ticks, nextTicks(from, ticks, controller), from);
    return codes;
  }

  const recipe: Recipe<Record<'x' | 'w', Clipped>> = {
    name: 'lbt',
    createState: (device) => ({
      tensors: {
        ...learnedState(device, 'xClip', [1, 1]),
        ...learnedState(device, 'wClip', [1, 1]),
        unsigned: device.zeros([1, 1]),
        intervalTicks: filled(
          device,
          [1, 1],
          Math.round((typeof interval === 'number' ? interval : 1) / beta),
        ),
      },
    }),
    forward(x, w, context) {
      const input = clipped(x, 'xClip', activations, bits, context);
      const weights = clipped(w, 'wClip', 'signed', bits, context);
      const y = context.products.output(input.matrix, weights.matrix);
      const kept = (part: Clipped) => ({ ...part, matrix: compact(part.matrix, bits) });
      return { y, saved: { x: kept(input), w: kept(weights) } };
    },
    backward(dy, { x, w }, context, needs) {
      const g = gradientCodes(dy, context);
      const through = (gradient: Tensor, name: string, { slopes, grid }: Clipped) => {
        const ofClip = compute(lazy(stepGradient(gradient, slopes, grid)).div(grid.high));
        learn(context, name, ofClip, { rate: clipRate, floor: smallestClip });
        return maskClipped(gradient, slopes);
      };
      return needed(needs, {
        dx: () => through(context.products.inputGradient(g, w.matrix), 'xClip', x),
        dw: () => through(context.products.weightGradient(g, x.matrix), 'wClip', w),
      });
    },
  };
  return addingBias(recipe);
}
