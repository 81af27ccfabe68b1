import { errorMetrics, normalValues } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  crossEntropy,
  Initializer,
  L1BatchNorm,
  L1LayerNorm,
  Linear,
  relu,
  Sequential,
  Trainer,
} from '../src/index.ts';

const device = await testDevice();
const values = normalValues(64 * 8, { seed: 1 }, 3);
const x = device.tensor(values, [64, 8]);
const labels = device.tensor(
  Array.from({ length: 64 }, (_, row) => Number(values[8 * row] > 0)),
  [64],
  'i32',
);

it.each([L1LayerNorm, L1BatchNorm])('trains at 8 bits as in floats: %o', async (Norm) => {
  const logits = [];
  for (const quantized of [false, true]) {
    const init = new Initializer(device, { seed: 1 });
    const model = new Sequential(
      new Linear(init, 8, 32),
      new Norm(init, 32, { quantized }),
      relu,
      new Linear(init, 32, 2),
    );
    const trainer = new Trainer(model, 'adamw-f32', { lr: 0.01 });
    for (let step = 0; step < 60; step++) {
      if (step === 55) await trainer.takeLoss();
      await trainer.step(() => crossEntropy(model.forward(x), labels));
    }
    expect(await trainer.takeLoss()).toBeLessThan(0.05);
    logits.push(await model.predict(x).read());
  }
  expect(errorMetrics(logits[1], logits[0]).relativeL1).toBeLessThan(0.1);
});
