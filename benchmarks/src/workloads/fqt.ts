import { badInput, type Device, dispose, normalValues, type Tensor } from '@lowbit/core';
import * as fqt from '@lowbit/fqt';
import { checkDirectStep, checkWholeStep, exactStep, type Step } from '../checks/layer-step.ts';
import { param, type ParamSpecs } from '../params.ts';
import { f32Bytes, floatsOf, mapValues, normalInputs, sum, uploadF32 } from '../tensors.ts';
import {
  defineWorkload,
  type Inputs,
  type Problem,
  type Realistic,
  type TensorAxes,
  type Workload,
} from '../workload.ts';
import { cubes, gpuShapes, layerShapes, matrixParams } from './gemm.ts';
import { realisticLayer } from './realistic.ts';

type Sizes = Record<string, number>;

/** A kind of layer. */
interface Geometry {
  prefix: string;
  params: ParamSpecs<Sizes>;
  inputs: TensorAxes;
  outputs: TensorAxes;
  generate(sizes: Sizes): Inputs;
  multiplyAdds(sizes: Sizes): number;
  validate?(sizes: Sizes): void;
  layer(recipe: fqt.Recipe, seed: number, sizes: Sizes): fqt.QuantizedLayer;
  /** The cases of the full suite, besides the defaults. */
  shapes: Sizes[];
  /** The cases of the gpu suite for recipes whose check forms whole products. */
  gpu: Sizes[];
  realistic: Realistic<Sizes>;
}

/** As in real training, some samples have far larger gradients than others. */
function tensorsOf(inputs: TensorAxes) {
  const generate = (sizes: Sizes) => {
    const tensors = normalInputs(inputs, sizes);
    const dy = floatsOf(tensors.dy);
    const samples = sizes[inputs.dy[0]];
    const each = dy.length / samples;
    normalValues(samples, { seed: 1 }, 0.5).forEach((logSize, row) => {
      const size = Math.exp(logSize);
      for (let i = row * each; i < (row + 1) * each; i++) dy[i] *= size;
    });
    return tensors;
  };
  return { inputs, outputs: { y: inputs.dy, dx: inputs.x, dw: inputs.w }, generate };
}

function realisticAt(sizes: Sizes, geometry: () => Geometry): Realistic<Sizes> {
  return {
    params: () => sizes,
    generate: realisticLayer,
    exact: (problem) =>
      exactStep((device, recipe) => prepareStep(device, recipe, geometry(), problem).run()),
  };
}

const linear: Geometry = {
  prefix: 'fqt/',
  params: matrixParams,
  ...tensorsOf({ x: ['m', 'k'], w: ['n', 'k'], dy: ['m', 'n'] }),
  multiplyAdds: ({ m, n, k }) => m * n * k,
  layer: (recipe, seed) => new fqt.QuantizedLinear(recipe, { seed }),
  shapes: [layerShapes[2]],
  gpu: cubes(2048),
  realistic: realisticAt({ m: 256, n: 256, k: 256 }, () => linear),
};

/** With stride 1, and padding that keeps the size of the image. */
const convolution: Geometry = {
  prefix: 'fqt/conv-',
  params: {
    batch: param.size(16),
    height: param.size(14),
    width: param.size(14),
    channels: param.size(128),
    n: param.size(128),
    window: param.size(3),
  },
  ...tensorsOf({
    x: ['batch', 'height', 'width', 'channels'],
    w: ['n', 'window', 'window', 'channels'],
    dy: ['batch', 'height', 'width', 'n'],
  }),
  multiplyAdds: ({ batch, height, width, channels, n, window }) =>
    batch * height * width * channels * n * window ** 2,
  validate({ window }) {
    if (window % 2 === 0) throw badInput(`window must be odd, not ${window}`);
  },
  layer: (recipe, seed, { window }) =>
    new fqt.QuantizedConv(recipe, { seed, padding: (window - 1) / 2 }),
  shapes: [],
  gpu: [],
  realistic: realisticAt(
    { batch: 4, height: 8, width: 8, channels: 64, n: 64, window: 3 },
    () => convolution,
  ),
};

const varianceDraws = 4;

function prepareStep(
  device: Device,
  recipe: fqt.Recipe,
  geometry: Geometry,
  problem: Problem<Sizes>,
) {
  const { x, w, dy } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
  const layerOf = (seed: number) => geometry.layer(recipe, seed, problem.params);
  const layer = layerOf(problem.seed);
  let savedBytes = 0;
  function draw(seed: number): fqt.Gradients {
    const fresh = layerOf(seed);
    fresh.forward(x, w);
    const gradients = fresh.backward(dy);
    fresh.dispose();
    return gradients;
  }
  return {
    run(): Record<string, Tensor> {
      const y = layer.forward(x, w);
      savedBytes ||= layer.savedBytes;
      return { y, ...layer.backward(dy) };
    },
    stateBytes: () => savedBytes,
    async gradientVariance() {
      if (recipe.name === 'f32') return 0;
      // Against zero, the bias is the mean gradient itself.
      const zeros = { dx: device.zeros(x.shape), dw: device.zeros(w.shape) };
      const { dx, dw } = await fqt
        .measureGradients(draw, zeros, varianceDraws)
        .finally(() => dispose(zeros));
      const shares = [dx, dw].map(
        ({ variance, squaredBias }) =>
          variance && variance / (squaredBias - variance / varianceDraws),
      );
      return shares.every((share) => share >= 0 && share < Infinity)
        ? Math.max(...shares)
        : undefined;
    },
  };
}

function workloadOf(geometry: Geometry, name: string, method: fqt.RecipeEntry): Workload {
  const { prefix, inputs, outputs, generate, realistic, validate } = geometry;
  const { create, bits, arithmetic = 'i8' } = { ...method, ...method.steady };
  const direct = method.direct && geometry === linear;
  return defineWorkload<Sizes>({
    name: prefix + name,
    summary: geometry === linear ? method.summary : `fqt/${name} in a convolution`,
    arithmetic,
    ...(arithmetic !== 'f32' && { baseline: `${prefix}f32` }),
    params: { ...geometry.params, ...(bits !== undefined && { bits: param.integer(bits, 2, 8) }) },
    suites: direct
      ? {
          full: [...cubes(128, 256, 512, 2048), ...layerShapes, { m: 8 }, { m: 64 }],
          edge: cubes(256, 512),
          gpu: [...gpuShapes, ...geometry.gpu],
        }
      : { quick: [], edge: [], full: [{}, ...geometry.shapes], gpu: geometry.gpu },
    ...{ inputs, outputs, generate, realistic, validate },
    ...(!direct && { warmUpMs: 500 }),
    cost: (sizes) => ({
      ops: 6 * geometry.multiplyAdds(sizes),
      bytesMoved: sum(f32Bytes(sizes, inputs, outputs)),
    }),
    prepare: (device, problem) =>
      prepareStep(device, create({ bits: problem.params.bits }), geometry, problem),
    check(actual, problem, slack) {
      const step: Step = (device, recipe) => prepareStep(device, recipe, geometry, problem).run();
      const recipe = create({ bits: problem.params.bits });
      if (direct) return checkDirectStep(actual, step, { recipe, arithmetic }, problem, slack);
      const layer = { inputs: problem.inputs, multiplyAdds: geometry.multiplyAdds(problem.params) };
      return checkWholeStep(actual, step, recipe, { ...method, ...layer }, slack);
    },
  });
}

export const fqtWorkloads = [linear, convolution].flatMap((geometry) =>
  Object.entries(fqt.recipeTable).map(([name, method]) => workloadOf(geometry, name, method)),
);
