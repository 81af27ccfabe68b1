import { copyFile, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import * as nn from '@lowbit/nn';
import { describe, expect, it, onTestFinished } from 'vitest';
import { smallRun } from '../../nn/test/small-run.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { batchOrder, batchOrderByLength } from '../src/data/order.ts';
import { runTraining } from '../src/train/run.ts';

const device = await testDevice();
const fixture = (name: string) =>
  fileURLToPath(new URL(`fixtures/checkpoint-1/${name}`, import.meta.url));

it('each epoch has every sample once, from any starting point', () => {
  const order = batchOrder(6, 4, { seed: 5 });
  const seen = [0, 1, 2].flatMap((batch) => [...order(batch)]);
  for (const epoch of [seen.slice(0, 6), seen.slice(6)])
    expect(epoch.toSorted()).toEqual([0, 1, 2, 3, 4, 5]);
  expect(seen.slice(0, 6)).not.toEqual(seen.slice(6));
  expect([...batchOrder(6, 4, { seed: 5 })(2)]).toEqual(seen.slice(8));
});

it('batches of like length have every sample once, in a new order each epoch', () => {
  const lengths = Array.from({ length: 24 }, (_, index) => index % 6);
  const order = batchOrderByLength(lengths, 4, { seed: 5 });
  const epochs = [0, 6].map((first) => [0, 1, 2, 3, 4, 5].map((at) => [...order(first + at)]));
  for (const batches of epochs) {
    expect(new Set(batches.flat()).size).toBe(24);
    for (const batch of batches) expect(new Set(batch.map((at) => lengths[at])).size).toBe(1);
  }
  const [first, second] = epochs.map((batches) => batches.map(([at]) => lengths[at]));
  expect(first).not.toEqual(second);
  expect([...batchOrderByLength(lengths, 4, { seed: 5 })(8)]).toEqual(epochs[1][2]);
  expect(batchOrderByLength([3, 1], 5, { seed: 0 })(1)).toHaveLength(5);
});

it('a run that the first release wrote resumes', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const checkpoint = join(folder, 'run.safetensors');
  await copyFile(fixture('train-mlp.safetensors'), checkpoint);
  const request = { task: 'mlp', data: fixture('table.csv'), set: { width: 4, batch: 8 } };
  const result = await runTraining(device, { ...request, steps: 6, checkpoint, resume: true });
  expect(result).toMatchObject({ resumedAt: 4, steps: 6 });
  expect('history' in result && result.history[3].loss).toBeCloseTo(0.631, 3);
});

describe('skipNonFinite', () => {
  const poisoned = (model: nn.Module) =>
    nn.mean(model.forward(device.tensor([Infinity, ...new Array(15).fill(1)], [2, 8])));

  function runWith(isBad: (batch: number) => boolean, set = {}) {
    const prepare = async () => {
      const { model, trainer, lossOf } = smallRun(device, { width: 8 });
      trainer.dispose();
      const loss = (batch: number) => (isBad(batch) ? poisoned(model) : lossOf(batch)());
      return { model, loss, description: '', data: [], validate: async () => ({ valLoss: 1 }) };
    };
    const defaults = { steps: 8, lr: 0.01, weightDecay: 0 };
    const moreTasks = { own: { summary: '', defaults, settings: {}, prepare } };
    return runTraining(device, { task: 'own', data: '', moreTasks, set });
  }

  it('is on in lowbit train, which counts the steps and ends a run that learns nothing', async () => {
    const some = (batch: number) => [0, 3, 7].includes(batch);
    expect(await runWith(some)).toMatchObject({
      skippedSteps: 3,
      valLoss: 1,
      trainLoss: expect.closeTo(1, -0.5),
    });
    await expect(runWith(some, { skipNonFinite: false })).rejects.toThrow('diverged by step 1');
    await expect(runWith((batch) => batch > 1)).rejects.toThrow(
      'by step 6: nothing is learned, as the gradients of the last 4 steps are not finite',
    );
  });
});
