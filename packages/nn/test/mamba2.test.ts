import { elementCount, errorMetrics, normalValues, type Tensor } from '@lowbit/core';
import { decodeSafetensors, safetensorsParts } from '@lowbit/io';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { Mamba2 } from '@lowbit/sequence';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const distance = async (actual: Tensor, expected: Tensor) =>
  errorMetrics(await actual.read(), await expected.read()).relativeL2;
const normal = (shape: number[], seed: number) =>
  device.tensor(normalValues(elementCount(shape), { seed }), shape);

describe("gradients equal PyTorch's", async () => {
  const path = fileURLToPath(new URL('fixtures/mamba2.safetensors', import.meta.url));
  const { tensors } = await readSafetensors(path);
  const pattern = (shape: number[], rate: number) =>
    device.tensor(
      Array.from({ length: elementCount(shape) }, (_, i) => Math.sin(rate * ((i * i) % 10007))),
      shape,
    );

  it.each([
    [2, 1, 8],
    [2, 150, 8],
    [2, 150, 256],
    [1, 2048, 64],
  ])('%i sequences of %i tokens, in chunks of %i', async (batch, tokens, chunk) => {
    const sizes = { headDim: 4, stateDim: 3, groups: 2, chunk };
    const block = new nn.Mamba2Block(new nn.Initializer(device), 8, sizes);
    expect(block.loadStateDict({ tensors }, { strict: false }).missing).toEqual([]);
    const [u, weights] = [0.7, 1.3].map((rate) => pattern([batch, tokens, 8], rate));
    const { gradients } = nn.backward(device, () => nn.mean(nn.mul(block.forward(u), weights)));
    for (const [name, parameter] of block.parameters()) {
      const actual = gradients.get(parameter) as Tensor;
      // A lone token decays nothing.
      if (tokens === 1 && name === 'mixer.A_log') {
        expect((await actual.read()).map(Math.abs)).toEqual(new Float32Array(4));
        continue;
      }
      const expected = device.upload(tensors[`grad.${tokens}.${name}`]);
      expect(await distance(actual, expected), name).toBeLessThan(1e-5);
    }
  });
});

const sizes = { headDim: 8, stateDim: 8, chunk: 8 };
const u = normal([2, 20, 16], 1);

function stack(seed = 0, ...between: nn.Layer[]) {
  const init = new nn.Initializer(device, { seed });
  const [first, second] = [0, 1].map(() => new nn.Mamba2Block(init, 16, sizes));
  return new nn.Sequential(first, ...between, second);
}

it.each([
  ['f32', 'adamw-f32'],
  ['psq', 'flash-adamw'],
] as const)('learns under %s and %s, with recomputation', async (recipe, optimizer) => {
  const model = nn.quantizeLayers(stack(), recipe, { ends: true });
  const trainer = new nn.Trainer(model, optimizer, { lr: 0.02 });
  const target = normal([2, 20, 16], 2);
  const losses = [];
  for (let step = 0; step < 20; step++) {
    await trainer.step(() => nn.meanSquaredError(nn.recompute(model, u), target));
    losses.push(await trainer.takeLoss());
  }
  expect(losses[19]).toBeLessThan(0.2 * losses[0]);
});

it('saves its activations in bf16 on request, with nearly the same gradients', async () => {
  const model = stack();
  const loss = () => nn.meanSquaredError(model.forward(u), normal([2, 20, 16], 2));
  const exact = nn.backward(device, loss).gradients;
  const rounded = nn.backward(device, loss, { activationDtype: 'bf16' }).gradients;
  for (const [name, parameter] of model.parameters()) {
    const error = await distance(rounded.get(parameter) as Tensor, exact.get(parameter) as Tensor);
    expect(error, name).toBeGreaterThan(0);
    // A head's own parameters get a few sums that largely cancel, so rounding shows more.
    expect(error, name).toBeLessThan(/dt_bias|A_log|D$/.test(name) ? 0.05 : 0.01);
  }
});

describe('SSDi8', () => {
  async function sequenceModelOf(blocks: readonly nn.Layer[]) {
    const weights = (blocks as nn.Mamba2Block[]).map(async ({ norm, mixer }) => ({
      a: Array.from(await mixer.A_log.value.read(), (value) => -Math.exp(value)),
      skip: await mixer.D.value.read(),
      dtBias: await mixer.dt_bias.value.read(),
      norm: norm.weight.value,
      inProjection: mixer.in_proj.weight.value,
      convolution: mixer.conv1d.weight.value.reshape([48, 4]),
      convolutionBias: mixer.conv1d.bias.value,
      gateNorm: mixer.norm.weight.value,
      outProjection: mixer.out_proj.weight.value,
    }));
    return new Mamba2(device, await Promise.all(weights), sizes);
  }

  it.each([8, 4] as const)(
    'W%iA8 is that of lowbit/sequence, and frees all',
    async (weightBits) => {
      const twin = await sequenceModelOf(stack().layers);
      const expected = await twin.calibrate([u], { weightBits });
      const y = await twin.forward(u).read();
      const { liveBytes } = device.memory();
      const model = stack();
      const calibration = await nn.calibrateMamba2(model, [u], { weightBits });
      expect(calibration.metadata).toEqual(expected.metadata);
      await nn.quantizeMamba2(model, calibration);
      await nn.quantizeMamba2(model, calibration);
      const output = model.predict(u);
      expect(await output.read()).toEqual(y);
      output.dispose();
      model.dispose();
      expect(device.memory().liveBytes).toBe(liveBytes);
    },
  );

  it('calibrates a block after another kind of layer on what it really reads', async () => {
    const model = stack(0, (x) => nn.mul(x, -3));
    const { tensors } = await nn.calibrateMamba2(model, [u]);
    const [first, scale, second] = model.layers;
    const alone = await nn.calibrateMamba2(second as nn.Module, [
      new nn.Sequential(first, scale).predict(u),
    ]);
    for (const [name, tensor] of Object.entries(alone.tensors))
      expect(tensors[name.replace('0.', '1.')], name).toEqual(tensor);
  });

  it('is part of the state dict, also in a file', async () => {
    const [saved, other] = [stack(0), stack(1)];
    const floats = await saved.stateDict();
    for (const model of [saved, other])
      await nn.quantizeMamba2(model, await nn.calibrateMamba2(model, [u], { weightBits: 4 }));
    expect(() => other.loadStateDict(floats)).toThrow('it lacks the tensor "layers.0.inference/');
    const { tensors, counters } = await saved.stateDict();
    const file = decodeSafetensors(Buffer.concat(safetensorsParts(tensors)));
    const read = Object.keys(tensors).map((name) => [name, file.tensor(name)]);
    other.loadStateDict({ tensors: Object.fromEntries(read), counters });
    expect(await other.predict(u).read()).toEqual(await saved.predict(u).read());
  });

  it('refuses gradients, adapters and STaMP by name, until it is undone', async () => {
    const model = stack();
    const floats = await model.predict(u).read();
    await nn.quantizeMamba2(model, await nn.calibrateMamba2(model, [u]));
    const reason = 'layers.0 runs in SSDi8, which is for inference only';
    expect(() => nn.backward(device, () => nn.mean(model.forward(u)))).toThrow(reason);
    expect(() => nn.addLora(new nn.Initializer(device), model)).toThrow(reason);
    expect(() => nn.stampLayers(model)).toThrow(reason);
    expect(await nn.quantizeLayers(model, 'f32').predict(u).read()).toEqual(floats);
  });

  it('a refusal changes nothing and leaves nothing behind', async () => {
    const init = new nn.Initializer(device);
    const [model, foreign] = [stack(), await nn.calibrateMamba2(stack(1), [u])];
    const uneven = stack(0, new nn.Mamba2Block(init, 16, { ...sizes, chunk: 4 }));
    const unused = Object.assign(stack(), { spare: new nn.Mamba2Block(init, 16, sizes) });
    const adapted = nn.addLora(init, stack());
    const nan = device.tensor(new Array(16).fill(NaN), [1, 1, 16]);
    const { liveBytes } = device.memory();
    await expect(nn.quantizeMamba2(model, foreign)).rejects.toThrow('0.fingerprint');
    await expect(nn.calibrateMamba2(model, [u, nan])).rejects.toThrow('NaN');
    await expect(nn.calibrateMamba2(model, [u, u.reshape([40, 16])])).rejects.toThrow(
      '[batch, tokens, 16]',
    );
    await expect(nn.calibrateMamba2(uneven, [u])).rejects.toThrow('layers.1 must have the sizes');
    await expect(nn.calibrateMamba2(unused, [u])).rejects.toThrow('no sample reaches spare');
    await expect(nn.calibrateMamba2(adapted, [u])).rejects.toThrow('mergeLora first');
    expect(device.memory().liveBytes).toBe(liveBytes);
    expect(await model.predict(u).read()).toEqual(await stack().predict(u).read());
  });
});
