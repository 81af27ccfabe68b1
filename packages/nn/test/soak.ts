// Trains for 100,000 steps, and prints the memory in use after each tenth. Needs --expose-gc.
import { Device, normalValues } from '@lowbit/core';
import { cosineSchedule } from '@lowbit/optim';
import { wasm } from '@lowbit/wasm';
import * as nn from '../src/index.ts';

const steps = 100_000;
// Just enough weights for the optimizer to hold its state in 4 bits.
const [batch, inputs, outputs] = [2, 64, 65];

const device = await Device.open(wasm, { threads: 1 });
const layer = new nn.Linear(new nn.Initializer(device), inputs, outputs);
const model = nn.quantizeLayers(layer, 'psq', { ends: true });
const trainer = new nn.Trainer(model, 'adamw-4bit', { schedule: cosineSchedule({ steps }) });
const [x, y] = [inputs, outputs].map((width) => normalValues(batch * width, { seed: width }));
const loss = () =>
  nn.meanSquaredError(
    model.forward(device.tensor(x, [batch, inputs])),
    device.tensor(y, [batch, outputs]),
  );

const marks = [];
while (trainer.steps < steps) {
  await trainer.step(loss);
  if (trainer.steps % (steps / 10) > 0) continue;
  const meanLoss = await trainer.takeLoss();
  gc?.();
  marks.push({ meanLoss, device: device.memory(), ...process.memoryUsage() });
}
console.log(JSON.stringify(marks));
await device.close();
