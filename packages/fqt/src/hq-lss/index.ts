// Xi et al., "Training Transformers with 4-bit Integers" (2023).
import {
  assign,
  badInput,
  checkChoice,
  checkInteger,
  lazy,
  mm,
  paste,
  type Tensor,
} from '@lowbit/core';
import { learnedState } from '../learned.ts';
import { checkRecipeOptions } from '../options.ts';
import { Products } from '../products.ts';
import { decideLater } from '../read-back.ts';
import { needed, type Recipe, type ScheduledLayer, type StepContext } from '../recipe.ts';
import { gradientModes, perMatrix } from './gradient.ts';
import { blockErrors, largestBlock, rotated, unrotated } from './hadamard-quantizer.ts';
import { Lsq, lsqKeys, type LsqOptions, type Quantized } from './lsq.ts';

/** Options of the recipe `hqLss`. */
export interface HqLssOptions extends LsqOptions {
  /** The size of the Hadamard blocks: a power of two. 1 gives plain LSQ. Default 32. */
  block?: number;
  /** After these steps, counted from 0, each layer takes the block size with the least error. */
  searchAt?: readonly number[];
  /**
   * `sample`, the default, is leverage score sampling, and `nonzero` keeps both planes whole.
   * `minmax` and `luq` are the baselines with one uniform or logarithmic 4-bit plane.
   */
  gradient?: keyof typeof gradientModes;
}

/** The options as the authors fine-tune, unless others are given. */
export const pretrainedHqLssOptions = (given: HqLssOptions): HqLssOptions => ({
  // Blocks of 32 clip the outliers that a pretrained model depends on.
  searchAt: given.block === undefined ? [0] : [],
  coldSteps: 0,
  // Unless half of the tokens are padding, the noise of sampling grows from layer to layer.
  gradient: 'nonzero',
  ...given,
});

const blockSizes = Array.from({ length: Math.log2(largestBlock) + 1 }, (_, k) => 2 ** k);

/** Reads the errors that a searching step left, and has the steps start afresh at the best size. */
async function chooseBlock({ state }: ScheduledLayer): Promise<void> {
  const { tensors, values } = state;
  if (values.candidates === 0) return;
  await decideLater([state], ([read]) => {
    const errors = read.blockErrors.slice(0, values.candidates);
    values.candidates = 0;
    // Zeros are what a search in a skipped step leaves.
    if (!errors.every(Number.isFinite) || errors.every((error) => error === 0)) return;
    values.block = blockSizes[errors.indexOf(Math.min(...errors))];
    for (const name of ['xStep', 'wStep']) assign(tensors[name], 0);
  });
}

/** The layer's geometry once its channels are padded to whole blocks, with a batch axis in front. */
function geometryOf({ products: { shape, samples, convolution } }: StepContext, channels: number) {
  const products = new Products({ ...shape, channels }, samples, convolution);
  const stacked = (tensor: Tensor, cols: number) =>
    tensor.reshape([shape.batch, tensor.length / cols / shape.batch, cols]);
  const depth = shape.taps * channels;
  return {
    patches: (x: Tensor) => stacked(products.patches(x), depth),
    images: (patches: Tensor) => stacked(products.images(patches), channels),
    weights: (w: Tensor) => stacked(w, depth),
  };
}

/** 4 bits throughout: outliers are spread by a Hadamard transform, and gradients split and sampled. */
export function hqLss(options: HqLssOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('hqLss', [options, ...surplus], ['block', 'searchAt', 'gradient', ...lsqKeys]);
  const { block = 32, searchAt = [], gradient = 'sample' } = options;
  checkChoice('block', block, blockSizes);
  if (!Array.isArray(searchAt)) throw badInput('searchAt must be a list of steps');
  const searches = new Set<number>(searchAt);
  for (const step of searches)
    checkInteger('each step of searchAt', step, 0, Number.MAX_SAFE_INTEGER);
  checkChoice('gradient', gradient, Object.keys(gradientModes));
  const lsq = new Lsq(options);
  const quantized = (matrix: Tensor, name: string, context: StepContext) =>
    matrix.device.scope(() =>
      lsq.quantize(rotated(matrix, context.state.values.block), name, context),
    );

  const recipe: Recipe<{ x: Quantized; w: Quantized; block: number }> = {
    name: 'hq-lss',
    batched: true,
    createState: (device, { batch, period = batch, channels }) => ({
      tensors: {
        ...learnedState(device, 'xStep', [period, 1, 1]),
        ...learnedState(device, 'wStep', [period, 1, 1]),
        rowsKept: device.zeros([1, 1, 1]),
        blockErrors: device.zeros([blockSizes.length]),
      },
      values: { block: Math.min(block, 2 ** Math.ceil(Math.log2(channels))), candidates: 0 },
    }),
    forward(x, w, context) {
      const { batch, channels } = context.products.shape;
      const [inputs, weights] = [x, w].map((part) =>
        part.reshape([batch, part.length / channels / batch, channels]),
      );
      if (context.training && searches.has(context.step)) {
        const errors = blockErrors(inputs, weights);
        paste(context.state.tensors.blockErrors, errors, 0, 0);
        context.state.values.candidates = errors.length;
      }
      const saved = {
        x: quantized(inputs, 'xStep', context),
        w: quantized(weights, 'wStep', context),
        block: context.state.values.block,
      };
      const geometry = geometryOf(context, saved.x.codes.shape[2]);
      const scale = lazy(saved.x.grid.step).mul(saved.w.grid.step);
      const patches = perMatrix(geometry.patches(saved.x.codes), 'row', scale);
      return { y: mm(patches, geometry.weights(saved.w.codes), { transposeB: true }), saved };
    },
    backward(dy, { x, w, block }, context, needs) {
      const { batch, outputs, channels } = context.products.shape;
      const { tensors } = context.state;
      const geometry = geometryOf(context, x.codes.shape[2]);
      const stacked = dy.reshape([batch, dy.shape[0] / batch, outputs]);
      const g = gradientModes[gradient](stacked, context, tensors.rowsKept);
      const through = (product: Tensor, name: string, operand: Quantized) =>
        unrotated(lsq.backward(product, operand, name, context), block, channels);
      const ofInputs = () =>
        geometry.images(g.timesWeights(geometry.weights(w.codes), w.grid.step));
      const ofWeights = () => g.timesInputs(geometry.patches(x.codes), x.grid.step);
      return needed(needs, {
        dx: () => dy.device.scope(() => through(ofInputs(), 'xStep', x)),
        dw: () => dy.device.scope(() => through(ofWeights(), 'wStep', w)),
      });
    },
    async schedule(layers) {
      await Promise.all(layers.map(chooseBlock));
    },
  };
  return recipe;
}
