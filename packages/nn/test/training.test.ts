import { normalValues, type Tensor } from '@lowbit/core';
import { describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { smallRun } from './small-run.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const normal = (...shape: number[]) =>
  device.tensor(
    normalValues(
      shape.reduce((a, b) => a * b),
      init.source(),
    ),
    shape,
  );
const valuesOf = async ({ value }: nn.Variable) => [...(await value.read())];
const near = (values: ArrayLike<number>, digits = 5) =>
  Array.from(values, (value) => expect.closeTo(value, digits));

describe('forward values', () => {
  it('cross-entropy leaves out negative labels, bears large logits, and shows a label out of range', async () => {
    const logits = device.tensor([1000, 1000, 0, 5, 0, Math.log(3)], [3, 2]);
    const loss = (...labels: number[]) =>
      valuesOf(nn.crossEntropy(logits, device.tensor(labels, [3], 'i32')));
    expect(await loss(0, -1, 0)).toEqual(near([(Math.log(2) + Math.log(4)) / 2]));
    expect(await loss(0, 2, 0)).toEqual([NaN]);
  });

  it('gelu, layer norm and pooling', async () => {
    expect(await valuesOf(nn.gelu(device.tensor([-100, -1, 0, 2])))).toEqual(
      near([0, -0.158808, 0, 1.954598]),
    );
    const rows = device.tensor([1001, 1003, 5, 5], [2, 2]);
    expect(await valuesOf(new nn.LayerNorm(init, 2).forward(rows))).toEqual(near([-1, 1, 0, 0], 4));
    const image = device.tensor([1, 2, 3, 4, 8, 7, 6, -5], [1, 2, 4, 1]);
    expect(await valuesOf(nn.maxPool2d(image))).toEqual([8, 6]);
    expect(await valuesOf(nn.averagePool2d(image))).toEqual([4.5, 2]);
  });

  it('batch norm predicts by its running averages', async () => {
    const norm = new nn.BatchNorm(init, 1, { momentum: 1 });
    norm.forward(device.tensor([1, 3, 5], [3, 1]));
    expect([...(await norm.predict(device.tensor([3, 7], [2, 1])).read())]).toEqual(
      near([0, 2], 4),
    );
    expect(norm.training).toBe(true);
  });

  it('dropout keeps the mean, draws anew, and rests in evaluation', async () => {
    const [dropout, ones] = [
      new nn.Dropout(init, 0.75),
      device.tensor(new Float32Array(4000).fill(1)),
    ];
    const first = await valuesOf(dropout.forward(ones));
    expect(new Set(first)).toEqual(new Set([0, 4]));
    expect(first.reduce((a, b) => a + b) / 4000).toBeCloseTo(1, 1);
    expect(await valuesOf(dropout.forward(ones))).not.toEqual(first);
    expect(await dropout.predict(ones).read()).toEqual(await ones.read());
  });

  it('a gpt does not see later tokens', async () => {
    const gpt = new nn.Gpt(init, { vocabulary: 5, context: 4, width: 8, depth: 2, heads: 2 });
    const logits = (...tokens: number[]) =>
      gpt.predict(device.tensor(tokens, [1, 4], 'i32')).read();
    const [a, b] = [await logits(1, 2, 3, 4), await logits(1, 2, 0, 0)];
    expect(a.slice(0, 10)).toEqual(b.slice(0, 10));
    expect(a.slice(10)).not.toEqual(b.slice(10));
  });
});

describe('the backward pass', () => {
  it('computes no gradient for the input or for frozen layers', () => {
    const model = nn.mlp(init, { inputs: 4, width: 6, depth: 2, classes: 3 });
    for (const parameter of (model.layers[0] as nn.Module).parameters().values())
      parameter.needsGradient = false;
    const run = vi.spyOn(device, 'run');
    const { gradients } = nn.backward(device, () => nn.mean(model.forward(normal(5, 4))));
    // Three forward products, two for weights, and one between the last two layers.
    expect(run.mock.calls.filter(([{ op }]) => op === 'gemm')).toHaveLength(6);
    expect(gradients.size).toBe(4);
    run.mockRestore();
  });

  it.each([
    ['f32 activations of a quantized layer', { method: 'psq' }, 'input'],
    ['f32 copy of split weights', { optimizer: 'flash-adamw' }, 'weights'],
    ['f32 copy of coded weights', { optimizer: 'lpmm-sgdm' }, 'weights'],
  ] as const)(
    'keeps no %s',
    (
      _,
      { method = 'f32', optimizer = 'adamw-f32' }: { method?: string; optimizer?: string },
      large,
    ) => {
      const [rows, width] = large === 'input' ? [1024, 32] : [1, 256];
      const model = new nn.Sequential(
        ...[0, 1, 2].map(() => new nn.Linear(init, width, width, { bias: false })),
      );
      new nn.Trainer(nn.quantizeLayers(model, method, { ends: true }), optimizer as 'adamw-f32');
      const x = normal(rows, width);
      const before = device.memory().liveBytes;
      let held = NaN;
      nn.backward(device, () => {
        const y = model.forward(x);
        held = device.memory().liveBytes - before - y.value.byteLength;
        return nn.mean(y);
      });
      expect(held).toBeLessThan(4 * 32 * 1024);
    },
  );

  it('refuses misuse, and frees all that it made', () => {
    const [layer, x] = [new nn.Linear(init, 4, 4), normal(2, 4)];
    const before = device.memory().liveBytes;
    expect(() => nn.backward(device, () => layer.forward(x))).toThrow(
      'a loss is one number, not [2, 4]',
    );
    expect(() => nn.backward(device, () => nn.mean(x))).toThrow('depends on no parameter');
    expect(() => nn.quantizeLayers(layer, 'psq', { layers: { other: 'f32' } })).toThrow(
      'not other',
    );
    expect(device.memory().liveBytes).toBe(before);
    nn.quantizeLayers(layer, 'daint8', { ends: true });
    expect(() => nn.backward(device, () => nn.mean(layer.forward(layer.forward(x))))).toThrow(
      'once in each pass',
    );
  });
});

describe('the trainer', () => {
  it.each([
    { optimizer: 'adamw-f32', method: 'f32' },
    { optimizer: 'flash-adamw', method: 'psq' },
    { optimizer: 'lpmm-adamw', method: 'ptq' },
  ] as const)(
    'learns with $optimizer and $method, with no new memory and no reading back',
    async (options) => {
      const before = device.memory().liveBytes;
      const { model, trainer, trainTo } = smallRun(device, { ...options, lr: 0.01 });
      await trainTo(3);
      const [first, memory] = [await trainer.takeLoss(), device.memory()];
      const read = vi.spyOn(Object.getPrototypeOf(trainer.losses.sum) as Tensor, 'readBytes');
      await trainTo(60);
      expect(read).not.toHaveBeenCalled();
      read.mockRestore();
      expect(device.memory()).toEqual(memory);
      expect(await trainer.takeLoss()).toBeLessThan(first / 2);
      trainer.dispose();
      model.dispose();
      expect(device.memory().liveBytes).toBe(before);
    },
  );

  it('steps alike with gradient release', async () => {
    const [plain, released] = [smallRun(device), smallRun(device, { gradientRelease: true })];
    for (const run of [plain, released]) await run.trainTo(3);
    expect((await nn.takeCheckpoint(released.trainer)).tensors).toEqual(
      (await nn.takeCheckpoint(plain.trainer)).tensors,
    );
  });

  it('averages microbatches', async () => {
    const weights = new nn.Parameter(device.tensor([0]));
    const model = Object.assign(new nn.Sequential(), { weights });
    const trainer = new nn.Trainer(model, 'sgdm-f32', { lr: 1, weightDecay: 0 });
    await trainer.step(
      () => nn.mul(weights, 2),
      () => nn.mul(weights, 4),
    );
    expect(await valuesOf(weights)).toEqual([-3]);
  });

  it('names divergence', async () => {
    const { trainer, trainTo } = smallRun(device, { optimizer: 'sgdm-f32', lr: 1e12 });
    await trainTo(8);
    await expect(trainer.check()).rejects.toThrow(/diverged by step 8/);
  });

  it('overrides recipes by layer, and counts their share of the work', () => {
    const model = nn.mlp(init, { inputs: 2, width: 2, depth: 3, classes: 2 });
    nn.quantizeLayers(model, 'psq', { layers: { 'layers.0': 'ptq', 'layers.4': 'f32' } }).predict(
      normal(3, 2),
    );
    expect(nn.productLayersOf(model).map(([, { quantized }]) => quantized?.recipe.name)).toEqual([
      expect.stringContaining('ptq'),
      expect.stringContaining('psq'),
      undefined,
      undefined,
    ]);
    expect(nn.quantizedWorkShare(model)).toBe(0.5);
  });
});
