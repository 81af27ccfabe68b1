// Xi et al., "Training Transformers with 4-bit Integers" (2023).
import {
  assign,
  badInput,
  checkChoice,
  checkInteger,
  compute,
  lazy,
  matmul,
  paste,
  type Tensor,
} from '@lowbit/core';
import { finite } from '../codes.ts';
import { type Grid, maskClipped, ontoGrid, stepGradient } from '../learned-step.ts';
import { learn, learnedState } from '../learned.ts';
import { checkRange } from '../options.ts';
import { Products } from '../products.ts';
import { needed, type Recipe, type ScheduledLayer, type StepContext } from '../recipe.ts';
import { gradientModes, perMatrix } from './gradient.ts';
import {
  blockErrors,
  initialStep,
  largestBlock,
  rotated,
  smallestStep,
  unrotated,
} from './hadamard-quantizer.ts';

export interface HqLssOptions {
  /** The size of the Hadamard blocks: a power of two. 1 gives plain LSQ. Default 32. */
  block?: number;
  /** After these steps, counted from 0, each layer takes the block size with the least error. */
  searchAt?: readonly number[];
  /**
   * `sample`, the default, is leverage score sampling, and `nonzero` keeps both planes whole.
   * `minmax` and `luq` are the baselines with one uniform or logarithmic 4-bit plane.
   */
  gradient?: keyof typeof gradientModes;
  /** For so many steps the quantizers' steps follow the data. Then they are learned. Default 100. */
  coldSteps?: number;
  /** Adam's rate for the steps, as a share of their value. Default 0.003. */
  stepRate?: number;
}

interface Quantized {
  codes: Tensor;
  slopes: Tensor;
  grid: Grid;
}

const blockSizes = Array.from({ length: Math.log2(largestBlock) + 1 }, (_, k) => 2 ** k);

/** Reads the errors that a searching step left, and has the steps start afresh at the best size. */
async function chooseBlock({ state: { tensors, values } }: ScheduledLayer): Promise<void> {
  if (values.candidates === 0) return;
  const errors = [...(await tensors.blockErrors.read())].slice(0, values.candidates);
  values.candidates = 0;
  if (!errors.every(Number.isFinite)) return;
  values.block = blockSizes[errors.indexOf(Math.min(...errors))];
  for (const name of ['xStep', 'wStep']) assign(tensors[name], 0);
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
export function hqLss(options: HqLssOptions = {}): Recipe {
  const {
    block = 32,
    searchAt = [],
    gradient = 'sample',
    coldSteps = 100,
    stepRate = 3e-3,
  } = options;
  checkChoice('block', block, blockSizes);
  if (!Array.isArray(searchAt)) throw badInput('searchAt must be a list of steps');
  checkChoice('gradient', gradient, Object.keys(gradientModes));
  checkInteger('coldSteps', coldSteps, 0, Number.MAX_SAFE_INTEGER);
  checkRange('stepRate', stepRate, 0, 1);

  function quantized(matrix: Tensor, name: string, context: StepContext): Quantized {
    const { tensors, values } = context.state;
    return matrix.device.scope(() => {
      const turned = rotated(matrix, values.block);
      const fresh = lazy(initialStep(turned, [1, 2]));
      // Zeros say nothing of the step that later values need.
      const learned = lazy(tensors[name]).greater(smallestStep).select(tensors[name], fresh);
      const step = compute(context.step < coldSteps ? fresh : fresh.mulAdd(0, learned));
      if (context.training) assign(tensors[name], finite(step).select(step, tensors[name]));
      const grid = { step, low: -7, high: 7 };
      return { ...ontoGrid(turned, grid, 4), grid };
    });
  }

  const recipe: Recipe<Record<'x' | 'w', Quantized>> = {
    name: 'hq-lss',
    batched: true,
    createState: (device, { batch, channels }) => ({
      tensors: {
        ...learnedState(device, 'xStep', [batch, 1, 1]),
        ...learnedState(device, 'wStep', [batch, 1, 1]),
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
      if (context.training && searchAt.includes(context.step)) {
        const errors = blockErrors(inputs, weights);
        paste(context.state.tensors.blockErrors, errors, 0, 0);
        context.state.values.candidates = errors.length;
      }
      const saved = {
        x: quantized(inputs, 'xStep', context),
        w: quantized(weights, 'wStep', context),
      };
      const geometry = geometryOf(context, saved.x.codes.shape[2]);
      const scale = lazy(saved.x.grid.step).mul(saved.w.grid.step);
      const patches = perMatrix(geometry.patches(saved.x.codes), 'row', scale);
      return { y: matmul(patches, geometry.weights(saved.w.codes)), saved };
    },
    backward(dy, { x, w }, context, needs) {
      const { batch, outputs, channels } = context.products.shape;
      const { tensors, values } = context.state;
      const geometry = geometryOf(context, x.codes.shape[2]);
      const stacked = dy.reshape([batch, dy.shape[0] / batch, outputs]);
      const g = gradientModes[gradient](stacked, context, tensors.rowsKept);
      const through = (product: Tensor, name: string, { slopes, grid }: Quantized) => {
        const ofValues = product.reshape(slopes.shape);
        if (context.step >= coldSteps && stepRate > 0) {
          const sum = lazy(stepGradient(ofValues, slopes, grid, [1, 2]));
          const ofStep = compute(sum.div(Math.sqrt((7 * slopes.length) / batch)));
          learn(context, name, ofStep, {
            rate: stepRate,
            relative: true,
            floor: smallestStep,
            since: coldSteps,
          });
        }
        return unrotated(maskClipped(ofValues, slopes), values.block, channels);
      };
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
