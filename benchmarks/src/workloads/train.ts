// One whole step of the `mlp` task: forward, loss, backward and AdamW.
import { type Device, errorMetrics, type Tensor } from '@lowbit/core';
import {
  crossEntropy,
  Initializer,
  mlp,
  productLayersOf,
  quantizeLayers,
  Trainer,
} from '@lowbit/nn';
import { shuffled } from '@lowbit/tasks/data/order';
import { compareWhole } from '../checks/blocks.ts';
import { onOracle } from '../checks/oracle.ts';
import { param, type Params } from '../params.ts';
import {
  f32Bytes,
  f32Tensor,
  floatsOf,
  mapValues,
  normalInputs,
  sum,
  uploadF32,
} from '../tensors.ts';
import {
  defineWorkload,
  type Inputs,
  type Outputs,
  type Problem,
  type Verdict,
} from '../workload.ts';

type Sizes = Record<'batch' | 'features' | 'width' | 'classes', number> & { lr: number } & Params;

const weights = { w1: ['width', 'features'], w2: ['width', 'width'], w3: ['classes', 'width'] };
const inputs = { x: ['batch', 'features'], labels: ['batch'], ...weights };
/** AdamW's first moments after one step, which are a tenth of the gradients. */
const outputs = { m1: weights.w1, m2: weights.w2, m3: weights.w3 };

/** The generated batch repeats so few samples that the reference can follow the whole step. */
const distinctSamples = 16;

/** A unit whose input is within rounding of zero may be on in one backend and off in another. */
const reluSlack = 0.02;

/** The weights that the reference can step in a few seconds. */
const weightBudget = 2 ** 22;

const gcd = (a: number, b: number): number => (b === 0 ? a : gcd(b, a % b));

/** `x` and `labels` with these rows. */
function withRows(all: Inputs, rows: readonly number[]): Inputs {
  const [x, labels, features] = [floatsOf(all.x), floatsOf(all.labels), all.x.shape[1]];
  const picked = new Float32Array(rows.length * features);
  rows.forEach((row, index) =>
    picked.set(x.subarray(row * features, (row + 1) * features), index * features),
  );
  return {
    ...all,
    x: f32Tensor(picked, [rows.length, features]),
    labels: f32Tensor(
      Float32Array.from(rows, (row) => labels[row]),
      [rows.length],
    ),
  };
}

function generate(sizes: Sizes): Inputs {
  const { batch, classes } = sizes;
  const tensors = mapValues(normalInputs(inputs, sizes), (tensor, name) => {
    if (name === 'labels')
      return f32Tensor(
        new Float32Array(batch).map((_, row) => row % classes),
        [batch],
      );
    return name === 'x'
      ? tensor
      : f32Tensor(
          floatsOf(tensor).map((w) => w / Math.sqrt(tensor.shape[1])),
          tensor.shape,
        );
  });
  return withRows(
    tensors,
    Array.from(shuffled(batch, { seed: 0 }), (row) => row % gcd(batch, distinctSamples)),
  );
}

/** The smallest batch with the same share of each sample, and so with the same mean gradient. */
function withoutRepeats(all: Inputs): Inputs {
  const [x, labels, features] = [floatsOf(all.x), floatsOf(all.labels), all.x.shape[1]];
  const samples: { values: Float32Array; rows: number[] }[] = [];
  const byDigest = new Map<string, typeof samples>();
  labels.forEach((label, row) => {
    const values = x.subarray(row * features, (row + 1) * features);
    const key = `${label} ${values.reduce((total, value, i) => total + value * (i + 1), 0)}`;
    const alike = byDigest.get(key) ?? [];
    const same = alike.find((sample) => sample.values.every((value, i) => value === values[i]));
    if (same) return void same.rows.push(row);
    const sample = { values, rows: [row] };
    samples.push(sample);
    byDigest.set(key, [...alike, sample]);
  });
  const repeats = samples.map(({ rows }) => rows.length).reduce(gcd);
  return withRows(
    all,
    samples.flatMap(({ rows }) => rows.slice(0, rows.length / repeats)),
  );
}

function prepare(device: Device, { params, inputs: given, seed }: Problem<Sizes>) {
  const { features, width, classes, lr, method = 'f32' } = params;
  const model = mlp(new Initializer(device, { seed }), {
    inputs: features,
    width,
    classes,
    depth: 2,
  });
  const layers = productLayersOf(model);
  layers.forEach(([, { weight }], index) => weight.value.write(floatsOf(given[`w${index + 1}`])));
  quantizeLayers(model, String(method), { ends: true });
  const trainer = new Trainer(model, 'adamw-f32', { lr, weightDecay: 0 });
  const [x, labels] = [given.x, given.labels].map((tensor) => uploadF32(device, tensor));
  const run = () => void trainer.step(() => crossEntropy(model.forward(x), labels));
  return {
    run,
    outputs(): Record<string, Tensor> {
      run();
      const { tensors } = trainer.optimizer.stateDict();
      return mapValues(outputs, (_axes, _name, index) => tensors[`${layers[index][0]}.weight/m`]);
    },
    stateBytes: () => trainer.optimizer.stateBytes,
  };
}

async function check(actual: Outputs, problem: Problem<Sizes>, slack: number): Promise<Verdict> {
  const small = withoutRepeats(problem.inputs);
  const stepBy = (method: Params[string]) =>
    onOracle(sum(f32Bytes(problem.params, weights)) / 4 > weightBudget, (device) =>
      prepare(device, {
        ...problem,
        inputs: small,
        params: { ...problem.params, method },
      }).outputs(),
    );
  const exact = await stepBy('f32');
  const expected = problem.params.method ? await stepBy(problem.params.method) : exact;
  const faults = Object.entries(outputs).map(([label, [, cols]]) =>
    compareWhole({
      label,
      actual: actual[label],
      expected: expected[label],
      exact: exact[label],
      width: exact[label].length,
      rowWidth: Number(problem.params[cols]),
      // The last layer's gradient passes through no ReLU, but its random rounding differs by batch.
      slack: slack + (label === 'm3' && !problem.params.method ? 0 : reluSlack),
    }),
  );
  return { wrong: faults.find(Boolean), error: errorMetrics(actual.m2, exact.m2) };
}

const params = {
  batch: param.size(512),
  features: param.size(784),
  width: param.size(1024),
  classes: param.size(10),
  // Timing repeats one batch. At a usual rate it is soon learned, and the gradients underflow.
  lr: param.real(1e-8),
};

const common = {
  suites: {
    quick: [],
    full: [{}, { width: 256, batch: 128 }],
    gpu: [{ batch: 8192, width: 4096 }],
  },
  inputs,
  outputs,
  generate,
  cost: (sizes: Sizes) => ({
    ops: 2 * sizes.batch * sizes.width * (2 * sizes.features + 3 * sizes.width + 3 * sizes.classes),
    bytesMoved: sum(f32Bytes(sizes, inputs, weights, outputs, outputs, outputs, outputs)),
  }),
  prepare,
  check,
};

export const trainWorkloads = [
  defineWorkload<Sizes>({
    ...common,
    name: 'train/mlp',
    summary: 'a whole f32 training step of a perceptron with two hidden layers, with AdamW',
    arithmetic: 'f32',
    params,
  }),
  defineWorkload<Sizes>({
    ...common,
    name: 'train/mlp-fqt',
    summary: 'the same with the products of every layer in 8-bit integers',
    arithmetic: 'i8',
    baseline: 'train/mlp',
    params: { ...params, method: param.choice('psq', 'ptq') },
  }),
];
