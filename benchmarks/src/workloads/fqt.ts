import { type Device, normalValues } from '@lowbit/core';
import { exact, psq, ptq, QuantizedLinear, type Recipe } from '@lowbit/fqt';
import { launchesOf } from '../checks/on-reference.ts';
import { checkProducts, productOf } from '../checks/product.ts';
import { param, type Params, type ParamSpecs } from '../params.ts';
import { f32Bytes, floatsOf, mapValues, normalInputs, sum, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Inputs, type Problem, type Workload } from '../workload.ts';
import { cubes, layerShapes, matrixParams, type MatrixSizes } from './gemm.ts';

const inputs = { x: ['m', 'k'], w: ['n', 'k'], dy: ['m', 'n'] };
/** In the order in which a layer computes them. */
const outputs = { y: ['m', 'n'], dx: ['m', 'k'], dw: ['n', 'k'] };

const suites = {
  full: [...cubes(128, 256, 512, 2048), ...layerShapes, { m: 8 }, { m: 64 }],
  edge: cubes(256, 512),
};

/** As in real training, some samples have far larger gradients than others. */
function generate(sizes: MatrixSizes): Inputs {
  const tensors = normalInputs(inputs, sizes);
  const dy = floatsOf(tensors.dy);
  normalValues(sizes.m, { seed: 1 }, 0.5).forEach((logSize, row) => {
    const size = Math.exp(logSize);
    for (let i = row * sizes.n; i < (row + 1) * sizes.n; i++) dy[i] *= size;
  });
  return tensors;
}

function prepareStep(device: Device, recipe: Recipe, problem: Problem) {
  const { x, w, dy } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
  const layer = new QuantizedLinear(recipe, { seed: problem.seed });
  let savedBytes = 0;
  return {
    run() {
      const y = layer.forward(x, w);
      savedBytes ||= layer.savedBytes;
      return { y, ...layer.backward(dy) };
    },
    stateBytes: () => savedBytes,
  };
}

async function productsOf(recipe: Recipe, problem: Problem) {
  return (await launchesOf('gemm', (device) => prepareStep(device, recipe, problem).run())).map(
    productOf,
  );
}

/** One linear layer's forward and backward pass, for a recipe of three products. */
function linearStep<Own extends Params>(
  method: string,
  summary: string,
  ownParams: ParamSpecs<Own>,
  recipeOf: (params: Own) => Recipe,
): Workload {
  const recipeFor = ({ params }: Problem) => recipeOf(params as Own);
  return defineWorkload<MatrixSizes>({
    name: `fqt/${method}`,
    summary,
    ...(method === 'f32' ? { arithmetic: 'f32' } : { arithmetic: 'i8', baseline: 'fqt/f32' }),
    params: { ...matrixParams, ...ownParams },
    suites,
    inputs,
    outputs,
    generate,
    cost: (sizes) => ({
      ops: 6 * sizes.m * sizes.n * sizes.k,
      bytesMoved: sum(f32Bytes(sizes, inputs, outputs)),
    }),
    prepare: (device, problem) => prepareStep(device, recipeFor(problem), problem),
    async check(actual, problem, slack) {
      const rounded = await productsOf(recipeFor(problem), problem);
      const unrounded = await productsOf(exact(), problem);
      return checkProducts(
        Object.keys(outputs).map((label, index) => ({
          label,
          actual: actual[label],
          expected: rounded[index],
          exact: unrounded[index],
        })),
        slack,
      );
    },
  });
}

const gradientBits = { bits: param.integer(8, 2, 8) };

export const fqtWorkloads = [
  linearStep('f32', "a linear layer's forward and backward pass in f32", {}, exact),
  linearStep('ptq', 'the same in integers, with one scale for the gradient', gradientBits, ptq),
  linearStep(
    'psq',
    "the same in integers, with a scale for each sample's gradient",
    gradientBits,
    psq,
  ),
];
