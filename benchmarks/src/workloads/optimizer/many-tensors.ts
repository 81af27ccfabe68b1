// One step over hundreds of small tensors, where the cost of each call shows.
import { concat, type Device, elementCount, errorMetrics, normalValues } from '@lowbit/core';
import { createOptimizer, type OptimizerName } from '@lowbit/optim';
import { checkedSettings } from '@lowbit/optim/methods/index';
import { compareWithExcerpt, difference } from '../../checks/excerpt.ts';
import { onReference } from '../../checks/on-reference.ts';
import { pickAlong } from '../../checks/picks.ts';
import { param } from '../../params.ts';
import { f32Tensor, floatsOf, mapValues, uploadF32 } from '../../tensors.ts';
import { defineWorkload, type Inputs, type Outputs, type Problem } from '../../workload.ts';
import { type Method, methods } from './methods.ts';
import {
  commonParams,
  opsPerParameter,
  optionsOf,
  roundingNoise,
  type Settings,
  unstacked,
} from './steps.ts';

type Sizes = Settings & { tensors: number };

const axes = ['tensors', 'rows', 'cols'];

/** Generated tensors repeat after this many, so that the reference need step only those. */
const period = 3;

function generate({ tensors, rows, cols, steps }: Sizes): Inputs {
  const size = rows * cols;
  const stacked = (count: number, stream: number, std: number) => {
    const distinct = normalValues(count * period * size, { seed: 0, stream }, std);
    const values = new Float32Array(count * tensors * size);
    for (let i = 0; i < count * tensors; i++) {
      const from = (Math.floor(i / tensors) * period + ((i % tensors) % period)) * size;
      values.set(distinct.subarray(from, from + size), i * size);
    }
    return values;
  };
  return {
    params: f32Tensor(stacked(1, 0, 0.02), [tensors, rows, cols]),
    grads: f32Tensor(stacked(steps, 1, 0.01), [steps, tensors, rows, cols]),
  };
}

function prepare(device: Device, name: OptimizerName, { params, inputs }: Problem<Sizes>) {
  const upload = (stack: Inputs[string]) => unstacked(stack).map((part) => uploadF32(device, part));
  const weights = upload(inputs.params);
  const steps = unstacked(inputs.grads).map(upload);
  const optimizer = createOptimizer(name, weights, optionsOf(name, params));
  return {
    outputs() {
      for (const grads of steps) optimizer.step(grads);
      return { params: concat(weights, 0).reshape(inputs.params.shape) };
    },
    run: () => void optimizer.step(steps[0]),
    stateBytes: () => optimizer.stateBytes,
  };
}

async function check(
  name: OptimizerName,
  outputs: Outputs,
  problem: Problem<Sizes>,
  slack: number,
) {
  const { tensors, steps } = problem.params;
  const distinct = [...Array(problem.generated ? Math.min(period, tensors) : tensors).keys()];
  const inputs = mapValues(problem.inputs, (stack) =>
    pickAlong(stack, stack.shape.length - 3, distinct),
  );
  const start = floatsOf(inputs.params);
  const changeBy = async (method: OptimizerName) => {
    const end = await onReference((device) =>
      prepare(device, method, { ...problem, inputs }).outputs(),
    );
    return difference(end.params, start);
  };
  const [actual, expected, exact] = [
    outputs.params,
    await changeBy(name),
    await changeBy('adamw-f32'),
  ];
  const spans = Array.from({ length: Math.ceil(tensors / distinct.length) }, (_, index) => {
    const whole = index * start.length;
    return { whole, part: 0, length: Math.min(start.length, actual.length - whole) };
  });
  const noise = roundingNoise(start, steps);
  return {
    wrong: compareWithExcerpt(
      { shape: inputs.params.shape, spans },
      { label: 'the change of params', actual, expected, exact, start, slack, noise },
    ),
    error: errorMetrics(difference(actual.subarray(0, start.length), start), exact),
  };
}

function manyTensorsWorkload({ name, baseline, stateBytes, params }: Method) {
  return defineWorkload<Sizes>({
    name: `optimizer/many-${name}`,
    summary: `one step of ${name} over many small tensors`,
    baseline: baseline && `optimizer/many-${baseline}`,
    arithmetic: 'f32',
    params: {
      tensors: param.size(400),
      ...commonParams,
      ...params,
      rows: param.size(64),
      cols: param.size(96),
    },
    suites: { quick: [], edge: [], full: [{}], gpu: [{}, { rows: 256, cols: 256, steps: 2 }] },
    inputs: { params: axes, grads: ['steps', ...axes] },
    outputs: { params: axes },
    warmUpMs: 200,
    validate: (params) => void checkedSettings(name, optionsOf(name, params)),
    generate,
    cost({ tensors, rows, cols }) {
      const count = elementCount([tensors, rows, cols]);
      return {
        ops: opsPerParameter * count,
        bytesMoved: Math.round((12 + 2 * stateBytes) * count),
      };
    },
    prepare: (device, problem) => prepare(device, name, problem),
    check: (outputs, problem, slack) => check(name, outputs, problem, slack),
  });
}

export const manyTensorsWorkloads = methods
  .filter(({ name }) => ['adamw-f32', 'adamw-8bit', 'adamw-4bit-block'].includes(name))
  .map(manyTensorsWorkload);
