import { badInput, bytesOf, compute, lazy, type Tensor } from '@lowbit/core';
import { param } from '@lowbit/core/params';
import { recipeTable } from '@lowbit/fqt';
import { oneHotRow } from '@lowbit/io/encoded-features';
import {
  cnn,
  crossEntropy,
  type Initializer,
  L1BatchNorm,
  mlp,
  type Module,
  resnet,
} from '@lowbit/nn';
import { augmentImages } from './data/augment.ts';
import { batchOrder } from './data/order.ts';
import { loadSamples, type Samples } from './data/samples.ts';
import { ClassifierMetrics } from './metrics.ts';
import { defineTask, type Experiment } from './task.ts';
import { loadAllButHead } from './train/transfer.ts';

const common = {
  dropout: param.real(0, { below: 1 }),
  label: param.text('', "the name or number of a table's label column"),
};

/** `shape` is that of one sample. The data stays on the host, and each batch is copied as stored. */
function experimentOf(
  model: Module,
  samples: Samples,
  shape: readonly number[],
  { batch, augment = false }: { batch: number; augment?: boolean },
  init: Initializer,
): Experiment {
  const { device } = init;
  const { values, features, labels, training, validation, classes, origin, categories } = samples;
  const inputs = samples.scale.length;
  const [scale, shift] = [samples.scale, samples.shift].map((factors) => device.tensor(factors));
  const staged =
    values instanceof Uint8Array
      ? new Uint8Array(batch * inputs)
      : new Float32Array(batch * inputs);
  const dtype = values instanceof Uint8Array ? 'u8' : 'f32';
  const rowsOf = batchOrder(training.length, batch, init.source());
  const augmenting = augment && samples.image && { image: samples.image, source: init.source() };
  const labelsOf = (rows: Int32Array) => rows.map((row) => labels[row]);

  /** Too few rows repeat, so that every batch has one shape. Only a training batch has a `step`. */
  function inputsOf(rows: Int32Array, step?: number): Tensor {
    for (let index = 0; index < batch; index++) {
      const start = rows[index % rows.length] * features;
      const row = values.subarray(start, start + features);
      if (categories) oneHotRow(row, categories, staged, index * inputs);
      else staged.set(row, index * inputs);
    }
    if (augmenting && step !== undefined)
      augmentImages(staged, augmenting.image, { ...augmenting.source, step });
    const raw = device.upload({ dtype, shape: [batch, inputs], bytes: bytesOf(staged) });
    return compute(lazy(raw).mulAdd(scale, shift)).reshape([batch, ...shape]);
  }

  return {
    model,
    description: [
      `${training.length} training and ${validation.length} validation samples of ${inputs} features, in ${classes.length} classes by ${origin}: ${classes.slice(0, 10).join(', ').slice(0, 200)}${classes.length > 10 ? ', …' : ''}`,
      ...samples.notes,
    ].join('. '),
    data: [values, labels],
    loss(index) {
      const rows = rowsOf(index);
      return crossEntropy(
        model.forward(inputsOf(rows, index)),
        device.tensor(labelsOf(rows), [batch], 'i32'),
      );
    },
    async validate() {
      const metrics = new ClassifierMetrics();
      for (let start = 0; start < validation.length; start += batch) {
        const rows = validation.subarray(start, start + batch);
        await metrics.add(
          device.scope(() => model.predict(inputsOf(rows))),
          labelsOf(rows),
        );
      }
      return metrics.result;
    },
  };
}

export const mlpTask = defineTask({
  summary: 'a perceptron, on images or a CSV table',
  defaults: { steps: 1200, lr: 2e-3, weightDecay: 0.01 },
  settings: {
    width: param.integer(256, 1, 2 ** 14),
    depth: param.integer(2, 1, 64),
    batch: param.integer(128, 1, 2 ** 16),
    ...common,
  },
  async prepare({ path, init, settings }) {
    const samples = await loadSamples(path, settings.label);
    const model = mlp(init, {
      ...settings,
      inputs: samples.scale.length,
      classes: samples.classes.length,
    });
    return experimentOf(model, samples, [samples.scale.length], settings, init);
  },
});

export const cnnTask = defineTask({
  summary: 'a convolutional network, on images or a CSV table',
  defaults: { steps: 1400, lr: 5e-3, weightDecay: 0.05 },
  settings: { width: param.integer(32, 1, 1024), batch: param.integer(64, 2, 2 ** 16), ...common },
  async prepare({ path, init, settings, method }) {
    const samples = await loadSamples(path, settings.label);
    const image = samples.image ?? [1, samples.scale.length, 1];
    const binary = recipeTable[method]?.binary ?? false;
    const model = cnn(init, { ...settings, image, classes: samples.classes.length, binary });
    return experimentOf(model, samples, image, settings, init);
  },
});

export const resnetTask = defineTask({
  summary: 'a residual network, on IDX or CIFAR images',
  defaults: { steps: 1000, lr: 1e-2, weightDecay: 0.05 },
  settings: {
    depth: param.integer(20, 8, 1202),
    width: param.integer(16, 1, 1024),
    stride: param.integer(2, 1, 8),
    batch: param.integer(128, 2, 2 ** 16),
    /** `auto` is `l1` for a method that has that as a part, and otherwise `batch`. */
    norm: param.choice('auto', 'batch', 'l1'),
    augment: param.flag(false),
    classes: param.text('', 'a range of classes by number, such as 0-4'),
    from: param.text('', 'the checkpoint of a run to fine-tune'),
  },
  async prepare({ path, init, settings, method }) {
    const samples = await loadSamples(path, '', settings.classes);
    const { image } = samples;
    if (!image) throw badInput(`${path} holds no images; mlp and cnn take tables`);
    const { binary, l1Norm } = recipeTable[method];
    const l1 = settings.norm === 'auto' ? l1Norm : settings.norm === 'l1';
    const model = resnet(init, {
      ...settings,
      channels: image[2],
      classes: samples.classes.length,
      norm: l1 ? (channels) => new L1BatchNorm(init, channels) : undefined,
      binary,
    });
    if (settings.from) await loadAllButHead(model, settings.from);
    return experimentOf(model, samples, image, settings, init);
  },
});
