// A small model with every kind of state: batch norm, dropout, a recipe and a frozen parameter.
import { type Device, type HostTensor, normalValues } from '@lowbit/core';
import type { OptimizerName } from '@lowbit/optim';
import * as nn from '../src/index.ts';

export interface SmallRun extends nn.TrainerOptions {
  optimizer?: OptimizerName;
  method?: string;
  width?: number;
}

export function smallRun(
  device: Device,
  { optimizer = 'adamw-f32', method = 'f32', width = 72, ...options }: SmallRun = {},
) {
  const init = new nn.Initializer(device, { seed: options.seed });
  const first = new nn.Linear(init, 8, width);
  (first.bias as nn.Parameter).needsGradient = false;
  const model = new nn.Sequential(
    first,
    new nn.BatchNorm(init, width),
    nn.relu,
    new nn.Linear(init, width, width),
    nn.relu,
    new nn.Dropout(init, 0.1),
    new nn.Linear(init, width, 2),
  );
  const trainer = new nn.Trainer(nn.quantizeLayers(model, method), optimizer, options);

  /** The class is the sign of the first feature. */
  const lossOf = (batch: number) => () => {
    const x = normalValues(16 * 8, { seed: 1, step: batch });
    const labels = Array.from({ length: 16 }, (_, row) => Number(x[8 * row] > 0));
    return nn.crossEntropy(
      model.forward(device.tensor(x, [16, 8])),
      device.tensor(labels, [16], 'i32'),
    );
  };

  async function trainTo(steps: number): Promise<void> {
    while (trainer.steps < steps) await trainer.step(lossOf(trainer.steps));
  }

  return { model, trainer, lossOf, trainTo };
}

/** A checkpoint or a state dict with its bytes as text, which `toEqual` compares far faster. */
export async function comparable<Saved extends { tensors: Record<string, HostTensor> }>(
  saved: Saved | Promise<Saved>,
) {
  const { tensors, ...rest } = await saved;
  const texts = Object.entries(tensors).map(([name, { bytes, ...layout }]) => [
    name,
    { ...layout, bytes: Buffer.from(bytes).toString('base64') },
  ]);
  return { ...rest, tensors: Object.fromEntries(texts) };
}
