// The fixtures were written by the first release, after three steps of the runs below.
import type { OptimizerName } from '@lowbit/optim';
import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { loadCheckpoint } from '../src/checkpoint-file.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const fixture = (name: string) =>
  fileURLToPath(new URL(`fixtures/checkpoint-1/${name}`, import.meta.url));

function trainerOf(optimizer: OptimizerName, method: string, options: nn.TrainerOptions) {
  const init = new nn.Initializer(device, { seed: 9 });
  const first = new nn.Linear(init, 8, 16);
  (first.bias as nn.Parameter).needsGradient = false;
  const model = new nn.Sequential(
    new nn.Embedding(init, 12, 8),
    first,
    new nn.BatchNorm(init, 16),
    nn.relu,
    new nn.Linear(init, 16, 16),
    nn.relu,
    new nn.Dropout(init, 0.1),
    new nn.Linear(init, 16, 2),
  );
  return new nn.Trainer(nn.quantizeLayers(model, method), optimizer, options);
}

function step(trainer: nn.Trainer): Promise<void> {
  const ids = Array.from({ length: 16 }, (_, row) => (5 * row + trainer.steps) % 12);
  const upload = (values: number[]) => device.tensor(values, [16], 'i32');
  return trainer.step(() =>
    nn.crossEntropy(trainer.model.forward(upload(ids)), upload(ids.map((id) => id % 2))),
  );
}

it.each<[OptimizerName, string, nn.TrainerOptions]>([
  ['adamw-f32', 'lbt', {}],
  ['adamw-4bit', 'hq-lss', { quantize: true }],
  ['adamw-8bit', 'daint8', { quantize: true }],
  ['flash-adamw', 'ampa', {}],
  ['polar-adamw', 'psq', { quantize: true }],
  ['lpmm-adamw', 'one-bit', {}],
  ['ternary', 'f32', {}],
  ['smmf', 'f32', { quantize: true }],
])('%s with %s loads whole, and goes on as it did', async (optimizer, method, options) => {
  const path = fixture(`${optimizer}.safetensors`);
  const trainer = trainerOf(optimizer, method, options);
  const notes = (await loadCheckpoint(path, trainer)) as { lossAfterTwoMoreSteps: number };
  const saved = await nn.decodeCheckpoint(new Uint8Array(await readFile(path)));
  expect(await nn.takeCheckpoint(trainer, notes)).toMatchObject(saved);
  while (trainer.steps < 5) await step(trainer);
  expect(await trainer.takeLoss()).toBeCloseTo(notes.lossAfterTwoMoreSteps, 3);
});
