import {
  asF32,
  cast,
  type Device,
  elementCount,
  errorMetrics,
  fromBf16,
  type HostTensor,
  toBf16,
} from '@lowbit/core';
import {
  adamwDefaults,
  type AdamwSettings,
  createOptimizer,
  mergeWeights,
  type OptimizerName,
  splitWeights,
} from '@lowbit/optim';
import { rootMeanSquare } from '../checks/compare.ts';
import {
  compareWithExcerpt,
  type Excerpt,
  fillFromExcerpt,
  repeatingExcerpt,
  sampledExcerpt,
  takeExcerpt,
  wholeOf,
} from '../checks/excerpt.ts';
import { onReference } from '../checks/on-reference.ts';
import { param } from '../params.ts';
import { f32Tensor, floatsOf, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Inputs, type Outputs, type Problem } from '../workload.ts';

type Settings = Record<'rows' | 'cols' | 'steps' | keyof AdamwSettings, number>;

interface Method {
  name: OptimizerName;
  summary: string;
  /** Bytes of state for each parameter, scales included. */
  stateBytes: number;
  /** The weights are split into bf16 and a correction, and generated gradients are bf16. */
  split?: boolean;
  /** Scales depend on whole rows and columns, so a block cannot be checked alone. */
  factored?: boolean;
}

const params = {
  rows: param.size(4096),
  cols: param.size(4096),
  /** How many gradients the checked result has seen. One step is timed. */
  steps: param.size(3),
  lr: param.real(adamwDefaults.lr),
  beta1: param.real(adamwDefaults.beta1, { below: 1 }),
  beta2: param.real(adamwDefaults.beta2, { below: 1 }),
  eps: param.real(adamwDefaults.eps, { min: 1e-30 }),
  weightDecay: param.real(adamwDefaults.weightDecay),
};

const suites = {
  full: [
    ...[128, 512, 1024, 2048].map((size) => ({ rows: size, cols: size })),
    { rows: 3072, cols: 768 },
    { rows: 1001, cols: 333 },
  ],
  edge: [{ rows: 1024, cols: 1024 }],
};

/** A multiple of every method's block size. */
const block = 256;
const opsPerParameter = 14;
/** Element steps that the scalar reference may take for a user's tensors. */
const sampleBudget = 2 ** 19;

function generate({ rows, cols, steps }: Settings): Inputs {
  const excerpt = repeatingExcerpt(rows, cols, block);
  const length = rows * cols;
  const [weights, grads] = [new Float32Array(length), new Float32Array(steps * length)];
  fillFromExcerpt(weights, excerpt, 0, (value) => 0.02 * value);
  for (let step = 0; step < steps; step++) {
    // Exact in bf16, so that every method sees the same gradients.
    fillFromExcerpt(grads.subarray(step * length), excerpt, 1 + step, (value) =>
      fromBf16(toBf16(0.01 * value)),
    );
  }
  return { param: f32Tensor(weights, [rows, cols]), grad: f32Tensor(grads, [steps, rows, cols]) };
}

function gradientsOf({ dtype, shape: [steps, ...shape], bytes }: HostTensor): HostTensor[] {
  const size = bytes.length / steps;
  return Array.from({ length: steps }, (_, step) => ({
    dtype,
    shape,
    bytes: bytes.subarray(step * size, (step + 1) * size),
  }));
}

function prepareSteps(
  device: Device,
  { name, split }: Pick<Method, 'name' | 'split'>,
  { params, inputs, generated }: Problem<Settings>,
) {
  const { lr, beta1, beta2, eps, weightDecay } = params;
  const weights = device.scope(() => {
    const start = uploadF32(device, inputs.param);
    return split ? splitWeights(start) : start;
  });
  const optimizer = createOptimizer(name, [weights], { lr, beta1, beta2, eps, weightDecay });
  const staged = device.empty(inputs.param.shape, inputs.grad.dtype);
  const asGradient = () => {
    if (split && generated) return cast(staged, 'bf16');
    return staged.dtype === 'bf16' ? staged : asF32(staged, 'grad');
  };
  let grad = staged;
  return {
    outputs() {
      for (const { bytes } of gradientsOf(inputs.grad)) {
        staged.writeBytes(bytes);
        if (grad !== staged) grad.dispose();
        grad = asGradient();
        optimizer.step([grad]);
      }
      return { param: 'high' in weights ? mergeWeights(weights) : weights };
    },
    run: () => void optimizer.step([grad]),
    stateBytes: () => optimizer.stateBytes,
  };
}

function excerptOf(
  { factored }: Method,
  { params, inputs, generated }: Problem<Settings>,
): Excerpt {
  const { shape } = inputs.param;
  const budget = Math.max(sampleBudget / params.steps, 32 * block);
  const known = generated ? repeatingExcerpt(params.rows, params.cols, block) : wholeOf(shape);
  if (elementCount(known.shape) <= 2 * budget || (factored && shape.length > 1)) return known;
  return sampledExcerpt(shape, block, budget);
}

/** Judges the change of the weights, which is far smaller than they are. */
async function check(method: Method, outputs: Outputs, problem: Problem<Settings>, slack: number) {
  const excerpt = excerptOf(method, problem);
  const { steps } = problem.params;
  const whole = floatsOf(problem.inputs.param);
  const start = takeExcerpt(whole, excerpt);
  const grads = new Float32Array(steps * start.length);
  gradientsOf(problem.inputs.grad).forEach((grad, step) =>
    grads.set(takeExcerpt(floatsOf(grad), excerpt), step * start.length),
  );
  const inputs = {
    param: f32Tensor(start, excerpt.shape),
    grad: f32Tensor(grads, [steps, ...excerpt.shape]),
  };
  const changeBy = async (optimizer: Pick<Method, 'name' | 'split'>) =>
    difference(
      (
        await onReference((device) =>
          prepareSteps(device, optimizer, { ...problem, inputs }).outputs(),
        )
      ).param,
      start,
    );
  const actual = difference(outputs.param, whole);
  const [expected, exact] = [await changeBy(method), await changeBy({ name: 'adamw-f32' })];
  const noise = 2 ** -22 * Math.sqrt(steps) * rootMeanSquare(start);
  return {
    wrong: compareWithExcerpt(excerpt, {
      label: 'the change of param',
      actual,
      expected,
      exact,
      slack,
      noise,
    }),
    error: errorMetrics(takeExcerpt(actual, excerpt), exact),
  };
}

function difference(values: Float32Array, start: Float32Array): Float32Array {
  const change = new Float32Array(start.length);
  for (let i = 0; i < start.length; i++) change[i] = values[i] - start[i];
  return change;
}

function optimizerWorkload(method: Method) {
  const { name, summary, stateBytes, split } = method;
  const [weightBytes, gradBytes] = split ? [3, 2] : [4, 4];
  return defineWorkload<Settings>({
    name: `optimizer/${name}`,
    summary,
    baseline: name === 'adamw-f32' ? undefined : 'optimizer/adamw-f32',
    arithmetic: 'f32',
    params,
    suites,
    inputs: { param: ['...rows', 'cols'], grad: ['steps', '...rows', 'cols'] },
    outputs: { param: ['...rows', 'cols'] },
    generate,
    cost: ({ rows, cols }) => ({
      ops: opsPerParameter * rows * cols,
      bytesMoved: Math.round((2 * (weightBytes + stateBytes) + gradBytes) * rows * cols),
    }),
    prepare: (device, problem) => prepareSteps(device, method, problem),
    check: (outputs, problem, slack) => check(method, outputs, problem, slack),
  });
}

const methods: Method[] = [
  { name: 'adamw-f32', stateBytes: 8, summary: 'one fused AdamW step with f32 moments' },
  { name: 'adamw-8bit', stateBytes: 2 + 8 / 256, summary: 'the same with 8-bit moments in blocks' },
  {
    name: 'adamw-4bit',
    stateBytes: 1 + 4 / 128,
    factored: true,
    summary: 'the same with 4-bit moments, the second scaled by row and column',
  },
  {
    name: 'adamw-4bit-block',
    stateBytes: 1 + 8 / 128,
    summary: 'the same with 4-bit moments in blocks',
  },
  {
    name: 'flash-adamw',
    stateBytes: 2 + 4 / 32,
    split: true,
    summary: 'FlashOptim: 24-bit weights and companded 8-bit moments',
  },
];

export const optimizerWorkloads = methods.map(optimizerWorkload);
