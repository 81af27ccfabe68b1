// Pretrains a binary `cnn` with float gradients, and fine-tunes copies of it with each gradient
// quantizer: npx tsx benchmarks/scripts/one-bit-accuracy.ts [FASHION_MNIST_FOLDER]
import { oneBit, type OneBitOptions } from '@lowbit/fqt';
import { writeFileAtomic } from '@lowbit/io/files';
import { Initializer } from '@lowbit/nn/module';
import { productLayersOf, quantizedWorkShare, quantizeLayers } from '@lowbit/nn/quantize-layers';
import { tasks } from '@lowbit/tasks';
import type { Experiment } from '@lowbit/tasks/task';
import { Trainer } from '@lowbit/nn/trainer';
import { openDevice } from '@lowbit/select';

const path = process.argv[2] ?? '/usr/share/datasets/fashion-mnist';
const settings = { width: 32, batch: 64, dropout: 0, label: '' };
const phases = { pretraining: { steps: 500, lr: 5e-3 }, fineTuning: { steps: 300, lr: 1e-3 } };
const device = await openDevice('native', { threads: 1 });

/** The learned scales stay fixed, as a batch norm follows each binary layer. */
async function train(
  experiment: Experiment,
  gradient: OneBitOptions['gradient'],
  phase: keyof typeof phases,
) {
  const { steps, lr } = phases[phase];
  const first = phase === 'fineTuning' ? phases.pretraining.steps : 0;
  quantizeLayers(experiment.model, oneBit({ gradient, scaleRate: 0 }));
  const schedule = (step: number) =>
    phase === 'fineTuning' ? (1 + Math.cos((Math.PI * step) / steps)) / 2 : 1;
  const trainer = new Trainer(experiment.model, 'adamw-f32', { lr, weightDecay: 1e-5, schedule });
  for (let step = 0; step < steps; step++) await trainer.step(() => experiment.loss(first + step));
  trainer.dispose();
  return {
    ...(await experiment.validate()),
    quantizedWorkShare: quantizedWorkShare(experiment.model),
  };
}

const runs = [];
for (const seed of [0, 1]) {
  const experiment = await tasks.cnn.prepare({
    path,
    init: new Initializer(device, { seed }),
    settings,
    method: 'one-bit',
  });
  const { model } = experiment;
  runs.push({ seed, gradient: 'pretrained', ...(await train(experiment, 'float', 'pretraining')) });
  for (const [, layer] of productLayersOf(model)) layer.useRecipe(undefined);
  const statistics = [...model.modules().values()].flatMap((part) =>
    Object.values(part.ownState?.()?.tensors ?? {}),
  );
  const weightsOf = () => [...model.parameters().values()].map(({ value }) => value);
  const start = await Promise.all(
    [...weightsOf(), ...statistics].map((tensor) => tensor.readBytes()),
  );
  for (const gradient of ['float', 'sampled', 'psq'] as const) {
    for (const [index, tensor] of [...weightsOf(), ...statistics].entries())
      tensor.writeBytes(start[index]);
    runs.push({ seed, gradient, ...(await train(experiment, gradient, 'fineTuning')) });
    console.log(runs.at(-1));
  }
}
const record = {
  backend: device.info.backend,
  variant: device.info.variant,
  settings,
  phases,
  runs,
};
await writeFileAtomic(
  'reports/recorded/accuracy/one-bit.json',
  `${JSON.stringify(record, null, 2)}\n`,
);
await device.close();
