import type { Device } from '@lowbit/core';
import * as nn from '../src/index.ts';

/** The bytes that a step holds between its forward and its backward pass. */
export async function heldAfterForward(trainer: nn.Trainer, loss: () => nn.Variable) {
  const { device } = trainer;
  let held = 0;
  await trainer.step(() => {
    const before = device.memory().liveBytes;
    const value = nn.scoped(device, loss);
    held = device.memory().liveBytes - before;
    return value;
  });
  return held;
}

/** The same for square layers with ReLU, all under one recipe and `flash-adamw`. */
export async function heldByStack(
  device: Device,
  method: string,
  { depth, width, rows }: Record<'depth' | 'width' | 'rows', number>,
): Promise<number> {
  const init = new nn.Initializer(device);
  const layers = Array.from({ length: depth }, () => [new nn.Linear(init, width, width), nn.relu]);
  const model = nn.quantizeLayers(new nn.Sequential(...layers.flat()), method, { ends: true });
  const trainer = new nn.Trainer(model, 'flash-adamw');
  const x = init.normal([rows, width], 1).value;
  const held = await heldAfterForward(trainer, () => nn.mean(model.forward(x)));
  for (const owner of [trainer, model, x]) owner.dispose();
  return held;
}
