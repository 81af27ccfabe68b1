// What the device holds for each parameter in a training step of GPT-2, by its own count of buffers.
import { loadModel } from '@lowbit/models';
import { Trainer, type TrainerOptions } from '@lowbit/nn';
import type { OptimizerName } from '@lowbit/optim';
import { defineExperiment } from '../experiment.ts';

type Options = Pick<
  TrainerOptions,
  'gradientDtype' | 'gradientRelease' | 'quantize' | 'bits' | 'safeguards'
>;

const arm = defineExperiment<{
  model: string;
  tokens: number;
  optimizer: OptimizerName;
  options: Options;
}>({
  name: 'optimizer-bytes',
  columns: {
    weights: { title: 'Weights', digits: 2 },
    state: { title: 'State', digits: 2 },
    gradients: { title: 'Gradients', digits: 2 },
    total: { title: 'Sum, bytes per parameter', digits: 2 },
    peak: { title: 'Peak of a step', digits: 2 },
    stateMiB: { title: 'State, MiB', digits: 1 },
  },
  async run({ model: name, tokens, optimizer: method, options }, { device }) {
    const live = () => device.memory().liveBytes;
    const model = await loadModel(device, name);
    const trainer = new Trainer(model.train(), method, options);
    const { optimizer, weightBytes } = trainer;
    const ids = device.tensor([...Array(tokens).keys()], [1, tokens], 'i32');
    // The optimizer's step comes after the backward pass, when all that it needs is there at once.
    let held = NaN;
    const step = optimizer.step.bind(optimizer);
    optimizer.step = (gradients) => {
      held = live();
      step(gradients);
    };
    let stepped: Promise<void> | undefined;
    const peak = device.peakBytesOf(() => (stepped = trainer.step(() => model.loss(ids, ids))));
    await stepped;
    await trainer.check();
    const each = (bytes: number) => bytes / model.parameterCount;
    return {
      weights: each(weightBytes),
      state: each(live() - weightBytes),
      gradients: each(held - live()),
      total: each(held),
      peak: each(peak),
      stateMiB: (live() - weightBytes) / 2 ** 20,
    };
  },
});

/** Sizes do not depend on the seed. */
export const bytesOf = (name: string, optimizer: OptimizerName, options: Options = {}) =>
  arm(name, { model: 'openai-community/gpt2', tokens: 1, optimizer, options }, [0]);

export const adamwBytes = bytesOf('adamw-f32', 'adamw-f32');

export const bytesMethod =
  "Bytes are the device's own count of live buffers in one `Trainer` step of GPT-2 (124M), over the number of parameters. The step has one token, so that activations do not count. The sum is taken between the backward pass and the optimizer's step. The peak also has what lives for one operation, such as the f32 gradient of the embedding table, which is 31% of this model.";
