import { type Device, elementCount, errorMetrics, fromBf16, toBf16 } from '@lowbit/core';
import { splitWeights, storeWeights } from '@lowbit/optim';
import { checkedSettings } from '@lowbit/optim/methods/index';
import { squareShape } from '@lowbit/optim/methods/smmf';
import type { SplitOptions } from '@lowbit/optim/weights';
import {
  compareWithExcerpt,
  difference,
  type Excerpt,
  fillFromExcerpt,
  periodicExcerpt,
  repeatingExcerpt,
  sampledExcerpt,
  takeExcerpt,
  wholeOf,
} from '../../checks/excerpt.ts';
import { onReference } from '../../checks/on-reference.ts';
import { f32Tensor, floatsOf, uploadF32 } from '../../tensors.ts';
import { defineWorkload, type Inputs, type Outputs, type Problem } from '../../workload.ts';
import { manyTensorsWorkloads } from './many-tensors.ts';
import { type Method, methods } from './methods.ts';
import {
  commonParams,
  opsPerParameter,
  optionsOf,
  prepareSteps,
  roundingNoise,
  type Settings,
  tensorAxes,
  unstacked,
} from './steps.ts';
import { ternaryWorkload } from './ternary.ts';

const otherShapes = [
  { rows: 3072, cols: 768 },
  { rows: 1001, cols: 333 },
];
/** 256M values. Two gradients are the fewest with which a step reads moments that it has stored. */
const gpu = [{ rows: 16_384, cols: 16_384, steps: 2 }];
const quickSuites = {
  full: [...[128, 512, 1024, 2048].map((size) => ({ rows: size, cols: size })), ...otherShapes],
  edge: [{ rows: 1024, cols: 1024 }],
  gpu,
};
const fullSuites = { quick: [], full: [{}, ...otherShapes] };

const defaultBlock = 256;
/** Element steps that the scalar reference may take for a user's tensors. */
const sampleBudget = 2 ** 19;

function generatedExcerpt({ margins, block = defaultBlock }: Method, params: Settings): Excerpt {
  const { rows, cols } = params;
  if (margins !== 'sums') return repeatingExcerpt(rows, cols, block);
  const reshaped = params.matrixShape === 'square';
  const [height, width] = reshaped ? squareShape(rows * cols) : [rows, cols];
  return periodicExcerpt(height, width, block);
}

function generate(method: Method, params: Settings): Inputs {
  const { rows, cols, steps } = params;
  const excerpt = generatedExcerpt(method, params);
  const length = rows * cols;
  const [weights, grads] = [new Float32Array(length), new Float32Array(steps * length)];
  fillFromExcerpt(weights, excerpt, 0, (value) => 0.02 * value);
  for (let step = 0; step < steps; step++) {
    // Exact in bf16, so that split weights see the same gradients as f32 ones.
    fillFromExcerpt(grads.subarray(step * length), excerpt, 1 + step, (value) =>
      fromBf16(toBf16(0.01 * value)),
    );
  }
  return { param: f32Tensor(weights, [rows, cols]), grad: f32Tensor(grads, [steps, rows, cols]) };
}

/** Methods with one generator share their inputs, which take seconds to make for a GPU. */
const generators = new Map<string, (params: Settings) => Inputs>();

function generatorOf(method: Method) {
  const { name, margins, block = defaultBlock } = method;
  const key = margins === 'sums' ? name : String(block);
  const generator = generators.get(key) ?? ((params: Settings) => generate(method, params));
  generators.set(key, generator);
  return generator;
}

function prepare(
  device: Device,
  { name, weights }: Pick<Method, 'name' | 'weights'>,
  problem: Problem<Settings>,
) {
  const { params, inputs } = problem;
  const stored = device.scope(() => {
    const start = uploadF32(device, inputs.param);
    const { high, correction } = params as SplitOptions;
    if (weights === 'split') return splitWeights(start, { high, correction });
    return weights
      ? storeWeights(name, start, { ...optionsOf(name, params), quantize: true })
      : start;
  });
  return prepareSteps(device, name, stored, problem);
}

function excerptOf(method: Method, { params, inputs, generated }: Problem<Settings>): Excerpt {
  const { margins, block = defaultBlock } = method;
  const { shape } = inputs.param;
  const budget = Math.max(sampleBudget / params.steps, 32 * defaultBlock);
  const known = generated ? generatedExcerpt(method, params) : wholeOf(shape);
  const indivisible = margins === 'sums' || (margins && shape.length > 1);
  if (elementCount(known.shape) <= 2 * budget || indivisible) return known;
  const sample = sampledExcerpt(shape, block, budget);
  // Some methods treat vectors differently, so the sample of a matrix must keep two axes.
  return shape.length > 1 ? { ...sample, shape: [1, elementCount(sample.shape)] } : sample;
}

/** Judges the change of the weights, which is far smaller than they are. */
async function check(method: Method, outputs: Outputs, problem: Problem<Settings>, slack: number) {
  const excerpt = excerptOf(method, problem);
  const { steps, rounding } = problem.params;
  const start = takeExcerpt(floatsOf(problem.inputs.param), excerpt);
  const grads = new Float32Array(steps * start.length);
  unstacked(problem.inputs.grad).forEach((grad, step) =>
    grads.set(takeExcerpt(floatsOf(grad), excerpt), step * start.length),
  );
  const inputs = {
    param: f32Tensor(start, excerpt.shape),
    grad: f32Tensor(grads, [steps, ...excerpt.shape]),
  };
  const changeBy = async (optimizer: Pick<Method, 'name' | 'weights'>, overrides: object) => {
    const part = { ...problem, inputs, params: { ...problem.params, ...overrides } };
    const result = await onReference((device) => prepare(device, optimizer, part).outputs());
    return difference(result.param, start);
  };
  // A generated excerpt already has the width of the matrix that SMMF would make.
  const expected = await changeBy(method, problem.generated ? { matrixShape: 'native' } : {});
  const exact = await changeBy({ name: method.name }, { quantize: false });
  const noise = roundingNoise(start, steps);
  // At 8 bits the method's own error is small, so codes that flip at a tie are a large share of it.
  const share = method.stateBytes < 1.1 && !method.weights ? 0.1 : 0.4;
  const [actual, stochastic] = [outputs.param, rounding === 'stochastic'];
  const comparison = { actual, expected, exact, start, stochastic, slack, noise, share };
  return {
    wrong: compareWithExcerpt(excerpt, { label: 'the change of param', ...comparison }),
    error: errorMetrics(difference(takeExcerpt(actual, excerpt), start), exact),
  };
}

/** Of a weight, and of a gradient. */
const storedBytes = { f32: [4, 4], split: [3, 2], linear: [1.5, 4] };

function optimizerWorkload(method: Method) {
  const { name, summary, baseline, stateBytes } = method;
  const [weightBytes, gradBytes] = storedBytes[method.weights ?? 'f32'];
  return defineWorkload<Settings>({
    name: `optimizer/${name}`,
    summary,
    baseline: baseline && `optimizer/${baseline}`,
    arithmetic: 'f32',
    params: { ...commonParams, ...method.params },
    suites: method.quick ? quickSuites : { ...fullSuites, gpu },
    ...tensorAxes,
    validate: (params) => void checkedSettings(name, optionsOf(name, params)),
    generate: generatorOf(method),
    cost: ({ rows, cols }) => ({
      ops: opsPerParameter * rows * cols,
      bytesMoved: Math.round((2 * (weightBytes + stateBytes) + gradBytes) * rows * cols),
    }),
    prepare: (device, problem) => prepare(device, method, problem),
    check: (outputs, problem, slack) => check(method, outputs, problem, slack),
  });
}

export const optimizerWorkloads = [
  ...methods.map(optimizerWorkload),
  ternaryWorkload(fullSuites),
  ...manyTensorsWorkloads,
];
