// What a whole step holds for each parameter, gradients included, against the papers' figures.
import { normalValues } from '@lowbit/core';
import type { OptimizerName } from '@lowbit/optim';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const [width, depth] = [128, 24];

it.each<[OptimizerName, nn.TrainerOptions, number]>([
  ['adamw-f32', {}, 16],
  ['flash-adamw', { gradientDtype: 'bf16' }, 7.125],
  ['lpmm-sgdm', {}, 3.5],
  ['lpmm-adamw', {}, 4.5],
])('%s with %o holds %d bytes', async (optimizer, options, bytes) => {
  const x = device.tensor(normalValues(width, { seed: 1 }), [1, width]);
  const before = device.memory().liveBytes;
  const init = new nn.Initializer(device);
  const model = new nn.Sequential(
    ...Array.from({ length: depth }, () => new nn.Linear(init, width, width, { bias: false })),
  );
  const trainer = new nn.Trainer(model, optimizer, options);
  const peak = device.peakBytesOf(() => void trainer.step(() => nn.mean(model.forward(x))));
  await trainer.check();
  const held = (peak - before) / model.parameterCount;
  expect(held).toBeGreaterThanOrEqual(bytes);
  // One layer's weights and gradient are in f32 for a moment.
  expect(held).toBeLessThan(bytes + 10 / depth);
});
