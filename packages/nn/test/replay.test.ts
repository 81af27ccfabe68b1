import { buildModel, type LanguageModel } from '@lowbit/models';
import type { OptimizerName } from '@lowbit/optim';
import { expect, it, vi } from 'vitest';
import { tinyConfigs } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { comparable, smallRun } from './small-run.ts';

const device = await testDevice();
const steps = 9;

interface Run extends nn.TrainerOptions {
  method: string;
  optimizer?: OptimizerName;
  before?(step: number, trainer: nn.Trainer): void;
}

/** Trains a small Llama on a new batch in each step. */
async function train({ method, optimizer = 'flash-adamw', before, ...options }: Run) {
  const { liveBytes } = device.memory();
  const model = buildModel(device, tinyConfigs.llama) as LanguageModel;
  nn.quantizeLayers(model.train(), method);
  const schedule = (step: number) => 1 / step;
  const trainer = new nn.Trainer(model, optimizer, { schedule, ...options });
  const [ids, labels] = [0, 1].map(() => device.empty([2, 8], 'i32'));
  const forward = vi.fn(() => model.loss(ids, labels));
  for (let step = 0; step < steps; step++) {
    const batch = Array.from({ length: 17 }, (_, index) => (31 * step + index * index) % 256);
    ids.write(batch.slice(0, -1));
    labels.write(batch.slice(1));
    before?.(step, trainer);
    await trainer.step(forward);
  }
  const result = { saved: await comparable(model.stateDict()), loss: await trainer.takeLoss() };
  for (const owner of [trainer, model, ids, labels]) owner.dispose();
  expect(device.memory().liveBytes).toBe(liveBytes);
  return { result, calls: forward.mock.calls.length };
}

it.each<Run>([
  { method: 'f32', clipNorm: 0.5, skipNonFinite: true },
  { method: 'int8', gradientRelease: true, activationDtype: 'bf16' },
  { method: 'psq' },
  { method: 'f32', optimizer: 'lpmm-sgdm' },
  { method: 'f32', optimizer: 'ternary', ternarizer: 'no-backward' },
])('replays steps under %j, to the bits of plain ones', async (run) => {
  const replayed = await train({ ...run, replay: true });
  expect(replayed.calls).toBe(4);
  expect(replayed.result).toEqual((await train(run)).result);
});

it.each<[string, (trainer: nn.Trainer) => unknown]>([
  ['a new recipe', ({ model }) => nn.quantizeLayers(model, 'psq')],
  [
    'a frozen parameter',
    ({ model }) => ([...model.parameters().values()][1].needsGradient = false),
  ],
  ['a new rate', ({ optimizer }) => (optimizer.settings.lr = 0.1)],
])('follows %s between steps', async (_, change) => {
  const run: Run = { method: 'int8', before: (step, trainer) => step === 6 && change(trainer) };
  const replayed = await train({ ...run, replay: true });
  expect(replayed.calls).toBeLessThan(steps);
  expect(replayed.result).toEqual((await train(run)).result);
});

it('runs a model with state plainly', async () => {
  const { trainer, lossOf } = smallRun(device, { replay: true });
  const forward = vi.fn(lossOf(0));
  for (let step = 0; step < steps; step++) await trainer.step(forward);
  expect(forward).toHaveBeenCalledTimes(steps);
});
