// `lowbit train resnet` on Fashion-MNIST, for the papers on quantized training of convolutions.
import { type Device, dispose, LowbitError, type Tensor } from '@lowbit/core';
import { backward, quantizersOf } from '@lowbit/nn';
import type { Experiment } from '@lowbit/tasks/task';
import { join } from 'node:path';
import { digestOf } from '../../../src/digest.ts';
import type { Values } from '../claim.ts';
import { type Arm, defineExperiment, type Metrics, type RunContext } from '../experiment.ts';
import { differences, mean, spread } from '../seeds.ts';
import { trainAndKeep } from '../train.ts';

/** The flags of `lowbit train`. */
export type Run = {
  method: string;
  optimizer: string;
  steps: number;
  set: Record<string, string | number | boolean>;
};

async function gradientOf(device: Device, experiment: Experiment, batch: number) {
  const parts: Tensor[] = [];
  const { loss } = backward(
    device,
    () => experiment.loss(batch),
    (_, gradient) => parts.push(device.keep(gradient)),
  );
  const values = await Promise.all(parts.map((part) => part.read()));
  dispose([loss, ...parts]);
  return values.flatMap((part) => [...part]);
}

/**
 * The variance that stochastic rounding adds to the gradient of all weights, as a share of that
 * gradient's squared norm. Two draws for each batch estimate it.
 */
async function roundingNoise(device: Device, experiment: Experiment): Promise<number> {
  let [variance, squaredNorm] = [0, 0];
  for (let batch = 0; batch < 4; batch++) {
    const first = await gradientOf(device, experiment, batch);
    const second = await gradientOf(device, experiment, batch);
    for (const [index, value] of first.entries()) {
      variance += (value - second[index]) ** 2 / 2;
      squaredNorm += (value ** 2 + second[index] ** 2) / 2;
    }
  }
  return variance / squaredNorm;
}

/** LBT's γ in each layer that has one, for the default `beta`. */
async function intervalsOf({ model }: Experiment): Promise<number[]> {
  const ticks = quantizersOf(model).flatMap(({ state }) => state?.tensors.intervalTicks ?? []);
  return Promise.all(ticks.map(async (tensor) => (await tensor.read())[0] / 1000));
}

function train(run: Run, { device, seed, data }: RunContext, checkpoint?: string) {
  return trainAndKeep(device, {
    ...run,
    task: 'resnet',
    data: data('fashion-mnist'),
    seed,
    validations: 1,
    checkpoint,
    resume: checkpoint !== undefined,
  });
}

async function measure(run: Run, context: RunContext): Promise<Metrics> {
  const { result, experiment } = await train(run, context);
  const { valAccuracy = NaN, valLoss, history, bitOpsSaved, meanWeightBits = NaN } = result;
  const intervals = await intervalsOf(experiment);
  return {
    accuracy: 100 * valAccuracy,
    testLoss: valLoss,
    trainLoss: mean(history.slice(-10).map(({ loss }) => loss)),
    noise: 100 * (await roundingNoise(context.device, experiment)),
    ...(intervals.length > 0 && { interval: mean(intervals) }),
    ...(bitOpsSaved !== undefined && { bitOpsSaved: 100 * bitOpsSaved, meanWeightBits }),
  };
}

/** The checkpoint of a run that several arms start from. */
async function pretrained(run: Run, context: RunContext): Promise<string> {
  const path = join(context.cache, `${digestOf([run, context.seed])}.safetensors`);
  await train(run, context, path);
  return path;
}

export const resnet = defineExperiment<Run & { pretraining?: Run }>({
  name: 'resnet',
  columns: {
    accuracy: { title: 'Test accuracy, %', digits: 2 },
    trainLoss: { title: 'Training loss, last tenth', digits: 3 },
    noise: { title: 'Rounding variance, % of the squared gradient', digits: 2 },
    interval: { title: 'Mean final γ', digits: 2 },
    bitOpsSaved: { title: 'Bit operations saved, %', digits: 1 },
    meanWeightBits: { title: 'Final bits a weight', digits: 2 },
  },
  async run({ pretraining, ...run }, context) {
    if (pretraining) run.set = { ...run.set, from: await pretrained(pretraining, context) };
    return measure(run, context).catch((error: unknown) => {
      if (!(error instanceof LowbitError && error.code === 'non-finite')) throw error;
      return { accuracy: NaN, trainLoss: NaN };
    });
  },
});

export const seeds = [0, 1];

/** ResNet-20 with the optimizer, rate, decay and batch that the papers use on CIFAR. */
export const resnet20 = (name: string, method: string, set: Run['set'] = {}): Arm =>
  resnet(
    name,
    {
      method,
      optimizer: 'sgdm-f32',
      steps: 460,
      set: { depth: 20, width: 16, stride: 4, batch: 128, lr: 0.1, weightDecay: 1e-4, ...set },
    },
    seeds,
  );

export const float = resnet20('f32', 'f32');

export const resnet20Method =
  "`lowbit train resnet --optimizer sgdm-f32 --steps 460 --set stride=4 --set lr=0.1 --set weightDecay=1e-4` trains ResNet-20 on Fashion-MNIST for one epoch, in batches of 128. Its 18 inner convolutions are the papers', and the method takes them all. The first convolution has a stride of 4, so they see images of 7 × 7 pixels and less, where CIFAR's start at 32 × 32.";

/** A run that diverged counts as 0. */
export const accuracyOf = (values: Values, arm: Arm) =>
  values(arm, 'accuracy').map((accuracy) => accuracy || 0);

/** The accuracy of `arm` above that of `baseline`, such as `+0.40 ± 0.12`. */
export function gainOf(values: Values, arm: Arm, baseline: Arm) {
  const gaps = differences(accuracyOf(values, arm), accuracyOf(values, baseline));
  const points = mean(gaps);
  return { points, text: `${points > 0 ? '+' : ''}${spread(gaps, 2)}` };
}

export const sameResnet20 = 'The network and its training are those of [AMPA](#ampa).';
