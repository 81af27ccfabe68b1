import { recipeNames } from '@lowbit/fqt';
import { expect, it, onTestFinished, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { heldAfterForward, heldByStack } from '../scripts/held-memory.ts';

const device = await testDevice();
const sizes = { depth: 2, width: 128, rows: 2 };
const weights = sizes.depth * sizes.width ** 2;

/** Recipes with learned steps keep a byte of slopes beside their codes. */
const bytesPerWeight: Record<string, number> = { f32: 0, lbt: 1.5, 'hq-lss': 1.5 };

it.each(recipeNames)('under %s the tape holds no f32 copy of the weights', async (method) => {
  const held = await heldByStack(device, method, sizes);
  expect(held / weights).toBeLessThan((bytesPerWeight[method] ?? 1) + 0.25);
});

it('nor does a product with a parameter, as in a tied head', async () => {
  const table = new nn.Embedding(new nn.Initializer(device), 128, 128);
  const ids = device.tensor([1, 2], [2], 'i32');
  const held = await heldAfterForward(new nn.Trainer(table, 'flash-adamw'), () =>
    nn.crossEntropy(nn.matmul(table.forward(ids), table.weight), ids),
  );
  expect(held / 128 ** 2).toBeLessThan(0.5);
});

it('under int8, layers with one input save its codes once, and get the same gradients', async () => {
  const init = new nn.Initializer(device);
  const x = init.normal([64, 128], 1);
  const layers = [0, 1, 2].map(() => nn.quantizeLayers(new nn.Linear(init, 128, 1), 'int8'));
  const passWith = async (inputOf: () => nn.Variable) => {
    let held = -device.memory().liveBytes;
    const { gradients } = nn.backward(device, () => {
      const loss = layers
        .map((layer) => nn.mean(layer.forward(inputOf())))
        .reduce((a, b) => nn.add(a, b));
      held += device.memory().liveBytes;
      return loss;
    });
    return {
      held,
      dw: await Promise.all(layers.map(({ weight }) => gradients.get(weight)?.read())),
    };
  };
  const [shared, apart] = [await passWith(() => x), await passWith(() => nn.reshape(x, x.shape))];
  expect(shared.dw).toEqual(apart.dw);
  expect(apart.held - shared.held).toBe(2 * 128 * (64 + 4));
});

it('under int8, layers that follow each other quantize their input once, and then free it', async () => {
  const init = new nn.Initializer(device);
  const x = init.normal([2, 32, 128], 1);
  const layers = [0, 1, 2].map(() => nn.quantizeLayers(new nn.Linear(init, 128, 8), 'int8'));
  const run = vi.spyOn(device, 'run');
  onTestFinished(() => run.mockRestore());
  const passWith = async (together: boolean) => {
    run.mockClear();
    let held = -device.memory().liveBytes;
    const { gradients } = nn.backward(device, () => {
      const outputs = together ? layers.map((layer) => layer.forward(x)) : [];
      const loss = layers
        .map((layer, index) => nn.mean(nn.silu(outputs[index] ?? layer.forward(x))))
        .reduce((a, b) => nn.add(a, b));
      held += device.memory().liveBytes;
      return loss;
    });
    const ofRows = run.mock.calls.filter(
      ([spec]) =>
        spec.op === 'hadamard-quantize' &&
        spec.per === 'row' &&
        spec.rows === 64 &&
        spec.cols === 128,
    );
    return { quantized: ofRows.length, held, dx: await gradients.get(x)?.read() };
  };
  const [together, apart] = [await passWith(true), await passWith(false)];
  expect([together.quantized, apart.quantized]).toEqual([1, 3]);
  expect(together.dx).toHaveLength(2 * 32 * 128);
  expect(together).toEqual({ ...apart, quantized: 1 });
});
