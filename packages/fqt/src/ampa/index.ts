// Ding et al., "AMPA: Adaptive Mixed Precision Allocation for Low-Bit Integer Training" (2024).
import {
  assign,
  checkChoice,
  checkInteger,
  compute,
  computeAll,
  type Expression,
  lazy,
  quantize,
  reduce,
  reduceAll,
  type Tensor,
} from '@lowbit/core';
import { coded, type Codes, codeTypeFor, compact, decoded, inSteps } from '../codes.ts';
import { checkFlags, checkRecipeOptions } from '../options.ts';
import { addingBias, type Gradients, needed, type Recipe, type StepContext } from '../recipe.ts';
import {
  allocationOf,
  type AllocationOptions,
  ampaKeys,
  kinds,
  type PerKind,
  trainingBitOps,
} from './allocation.ts';
import { schedule, widthsOf } from './scheduler.ts';

const scoreKinds = ['sensitivity', 'error', 'distribution'] as const;
type ScoreKind = (typeof scoreKinds)[number];

/** Options of the recipe `ampa`. */
export interface AmpaOptions extends AllocationOptions {
  /** So many neighbouring layers share their widths. Default 1. */
  blockSize?: number;
  /** The paper's score, or one it compares with. Default `sensitivity`. */
  score?: ScoreKind;
  /** Also ranks layers by the first-order change of the loss, for `ampaReport`. Default false. */
  audit?: boolean;
}

/** Mean magnitudes of a tensor, of its quantized values, and of their difference. */
interface Magnitudes {
  exact: Tensor;
  coarse: Tensor;
  error: Tensor;
}

interface Saved {
  x: Codes;
  w: Codes;
  measured?: Record<'x' | 'w', Magnitudes>;
  errors?: Record<'x' | 'w', Tensor>;
}

/** Unsigned codes with a zero point, stored centred. Zero is on the grid. */
export function activationCodes(x: Tensor, bits: number): Codes {
  const [half, dtype] = [2 ** (bits - 1), codeTypeFor(bits)];
  const [most, least] = reduceAll([
    ['max', x],
    ['min', x],
  ]);
  const low = lazy(least).min(0);
  const scale = lazy(most)
    .max(0)
    .sub(low)
    .div(2 * half - 1);
  const zeroCode = lazy(-half).sub(low.mul(scale.inverseOrZero()).round());
  const [step, zero, offset, padding] = computeAll([
    [scale, 'f32'],
    [zeroCode, 'f32'],
    [zeroCode.mul(scale).mul(-1), 'f32'],
    [zeroCode, dtype],
  ]);
  const codes = compute(
    inSteps(x, step)
      .round()
      .add(zero)
      .clamp(-half, half - 1),
    dtype,
  );
  return { ...coded(codes, step, offset), padding };
}

function magnitudesOf(exact: Tensor, codes: Codes): Magnitudes {
  const parts = [lazy(exact), decoded(codes), decoded(codes).sub(exact)];
  const means = reduceAll(parts.map((part) => ['sum', part.abs().div(exact.length)]));
  return { exact: means[0], coarse: means[1], error: means[2] };
}

function scoresOf(
  kind: ScoreKind,
  sizes: PerKind<Magnitudes>,
  { dx, dw }: Gradients,
): Expression[] {
  if (kind === 'error') return kinds.map((name) => lazy(sizes[name].error));
  if (kind === 'distribution') {
    return kinds.map((name) => {
      const { exact, coarse } = sizes[name];
      return lazy(exact).sub(coarse).abs().mul(lazy(exact).inverseOrZero());
    });
  }
  const [ofX, ofW] = [dx, dw].map((g) => lazy(reduce('sum', lazy(g).abs())).div(g.length));
  return [
    ofW.mul(sizes.w.error),
    ofX.mul(sizes.x.error),
    ofW.mul(sizes.g.error).mul(sizes.x.exact),
  ];
}

function recordCost({ state, products }: StepContext): void {
  const { values } = state;
  const work = values.weights * products.positions * products.samples;
  values.positions = products.positions;
  values.multiplyAdds += work;
  values.bitOps += trainingBitOps(work, widthsOf(state));
}

/** Starts every layer at 4 bits, and gives more to the most sensitive ones as training goes on. */
export function ampa(options: AmpaOptions, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('ampa', [options, ...surplus], ampaKeys);
  const allocation = allocationOf(options);
  const { ladder, period, stepsPerEpoch } = allocation;
  const { blockSize = 1, score = 'sensitivity', audit = false } = options;
  checkInteger('blockSize', blockSize, 1, Number.MAX_SAFE_INTEGER);
  checkFlags({ audit });
  checkChoice('score', score, scoreKinds);
  const sums = [...kinds.map((kind) => `${kind}Score`), ...(audit ? ['wEffect', 'xEffect'] : [])];
  const symmetric = (bits: number) => ({ kind: 'symmetric', bits, per: 'tensor' }) as const;
  const recipe: Recipe<Saved> = {
    name: 'ampa',
    createState: (device, { outputs, taps, channels }) => ({
      tensors: Object.fromEntries(sums.map((name) => [name, device.zeros([1, 1])])),
      values: {
        ...{
          wBits: ladder[0],
          xBits: ladder[0],
          gBits: ladder[0],
          wPicks: 0,
          xPicks: 0,
          gPicks: 0,
        },
        ...{
          round: 0,
          weights: outputs * taps * channels,
          positions: 1,
          multiplyAdds: 0,
          bitOps: 0,
        },
        ...(audit && { wOverlap: 0, xOverlap: 0 }),
      },
    }),
    forward(x, w, { products, state, step, training }) {
      const bits = widthsOf(state);
      const [input, weights] = [activationCodes(x, bits.x), quantize(w, symmetric(bits.w))];
      const saved: Saved = { x: compact(input, bits.x), w: compact(weights, bits.w) };
      if (training && step % period >= period - stepsPerEpoch) {
        saved.measured = { x: magnitudesOf(x, input), w: magnitudesOf(w, weights) };
        if (audit)
          saved.errors = { x: compute(decoded(input).sub(x)), w: compute(decoded(weights).sub(w)) };
      }
      return { y: products.output(input, weights), saved };
    },
    backward(dy, { x, w, measured, errors }, context, needs) {
      const { products, state, random } = context;
      recordCost(context);
      const g = quantize(
        dy,
        { ...symmetric(widthsOf(state).g), rounding: 'stochastic' },
        random(0),
      );
      const work = {
        dx: () => products.inputGradient(g, w),
        dw: () => products.weightGradient(g, x),
      };
      if (!measured) return needed(needs, work);
      const gradients = { dx: work.dx(), dw: work.dw() };
      const terms = scoresOf(score, { ...measured, g: magnitudesOf(dy, g) }, gradients);
      if (errors) {
        const dot = (a: Tensor, b: Tensor) => lazy(reduce('sum', lazy(a).mul(b)));
        terms.push(dot(gradients.dw, errors.w), dot(gradients.dx, errors.x));
      }
      for (const [index, name] of sums.entries())
        assign(state.tensors[name], terms[index].add(state.tensors[name]));
      return gradients;
    },
    schedule: (layers) => schedule(layers, allocation, blockSize),
  };
  return addingBias(recipe);
}
