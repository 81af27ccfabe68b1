// bf16 gradients and saved activations.
import { cast, errorMetrics, normalValues, storedBytes, type Tensor } from '@lowbit/core';
import { optimizerNames } from '@lowbit/optim';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { heldAfterForward } from '../scripts/held-memory.ts';
import { comparable, type SmallRun, smallRun } from './small-run.ts';

const device = await testDevice();
const bf16 = { gradientDtype: 'bf16', activationDtype: 'bf16' } as const;
const errorOf = async (actual?: Tensor, expected?: Tensor) =>
  errorMetrics(await (actual as Tensor).read(), await (expected as Tensor).read()).relativeL1;

class Gated extends nn.Module {
  readonly norm: nn.RmsNorm;
  readonly up: nn.Linear[];

  constructor(init: nn.Initializer, width: number) {
    super();
    this.norm = new nn.RmsNorm(init, width);
    this.up = [new nn.Linear(init, width, width), new nn.Linear(init, width, width)];
  }

  forward(x: nn.Input): nn.Variable {
    const normal = this.norm.forward(x);
    const [gate, up] = this.up.map((layer) => layer.forward(normal));
    return nn.add(nn.swiglu(gate, up), nn.mul(nn.silu(gate), nn.softmax(up)));
  }
}

/** A transformer with a tied head, and every operation whose activations may be rounded. */
function transformer() {
  const init = new nn.Initializer(device, { seed: 4 });
  const table = new nn.Embedding(init, 20, 16, { deviation: 0.3 });
  const body = new nn.Sequential(
    new nn.Residual(
      new nn.LayerNorm(init, 16),
      new nn.SelfAttention(init, 16, { heads: 2, causal: true }),
    ),
    new nn.Residual(
      new nn.Linear(init, 16, 32),
      nn.gelu,
      new nn.Dropout(init, 0.1),
      new nn.Linear(init, 32, 16),
    ),
    nn.addLora(init, new nn.Linear(init, 16, 16)),
    new nn.Residual(new Gated(init, 16)),
    new nn.Gru(init, 16, 16),
  );
  const ids = device.tensor(
    Array.from({ length: 24 }, (_, i) => (7 * i) % 20),
    [4, 6],
    'i32',
  );
  const loss = (run = (block: nn.Module, x: nn.Input) => block.forward(x)) =>
    nn.linearCrossEntropy(run(body, table.forward(ids)), table.weight, ids);
  return { model: new nn.Sequential(table, body), loss };
}

function gradientsOf(options: Parameters<typeof nn.backward>[2], run?: typeof nn.recompute) {
  const { model, loss } = transformer();
  const live = device.memory().liveBytes;
  const result = nn.backward(device, () => loss(run), options);
  expect(device.memory().liveBytes - live).toBe(
    storedBytes(result.loss, [...result.gradients.values()]),
  );
  const named = [...model.parameters()].filter(([, { needsGradient }]) => needsGradient);
  return {
    loss: result.loss,
    gradients: named.map(([, each]) => result.gradients.get(each) as Tensor),
  };
}

it('bf16 gradients are the f32 ones rounded once, even for weights that are used often', async () => {
  const [exact, rounded] = [gradientsOf({}), gradientsOf({ gradientDtype: 'bf16' })];
  expect(storedBytes(rounded.gradients)).toBe(storedBytes(exact.gradients) / 2);
  for (const [at, gradient] of exact.gradients.entries())
    expect(await rounded.gradients[at].readBytes()).toEqual(
      await cast(gradient, 'bf16').readBytes(),
    );
});

it('bf16 activations leave the loss as it is, and the gradients within 1%', async () => {
  const [exact, rounded] = [gradientsOf({}), gradientsOf({ activationDtype: 'bf16' })];
  expect(await rounded.loss.read()).toEqual(await exact.loss.read());
  const errors = await Promise.all(
    exact.gradients.map((each, at) => errorOf(rounded.gradients[at], each)),
  );
  expect(Math.max(...errors)).toBeGreaterThan(0);
  expect(Math.max(...errors)).toBeLessThan(0.01);
});

it('a recomputed block is replayed in f32', async () => {
  const [plain, replayed] = [
    gradientsOf({ gradientDtype: 'bf16' }),
    gradientsOf(bf16, nn.recompute),
  ];
  for (const [at, gradient] of plain.gradients.entries())
    expect(await replayed.gradients[at].read()).toEqual(await gradient.read());
});

it('an activation that another operation needs exactly is not rounded', async () => {
  const x = new nn.Initializer(device).normal([1, 4, 4, 2], 1);
  const exactly = (input: nn.Input) =>
    nn.operation([input], ({ value }) => ({ value, saved: value, backward: (dy) => [dy] }));
  const loss = () => nn.mean(nn.maxPool2d(exactly(nn.tanh(x))));
  const [exact, mixed] = [{}, { activationDtype: 'bf16' } as const].map((options) =>
    nn.backward(device, loss, options).gradients.get(x),
  );
  expect(await errorOf(mixed, exact)).toBe(0);
});

it.each<[string, nn.TrainerOptions, number]>([
  ['one batch', {}, 1],
  ['clipped', { clipNorm: 1, clipValue: 1, skipNonFinite: true }, 1],
  ['microbatches', {}, 2],
])('half the bytes are held: %s', async (_, options, microbatches) => {
  const [depth, width, rows] = [8, 64, 32];
  const heldUnder = async (precision: nn.TrainerOptions) => {
    const init = new nn.Initializer(device);
    const layers = Array.from({ length: depth }, () => [
      new nn.Linear(init, width, width, { bias: false }),
      nn.gelu,
    ]);
    const model = new nn.Sequential(...layers.flat());
    const trainer = new nn.Trainer(model, 'flash-adamw', { ...options, ...precision });
    const loss = () => nn.mean(model.forward(device.zeros([rows, width])));
    const activations = await heldAfterForward(trainer, loss);
    let gradients = 0;
    const { optimizer } = trainer;
    const step = optimizer.step.bind(optimizer);
    optimizer.step = (given) => (
      (gradients = storedBytes([...(given?.values() ?? [])])),
      step(given)
    );
    await trainer.step(...Array.from({ length: microbatches }, () => loss));
    // The loss itself is the 4 bytes.
    return [(activations - 4) / (2 * depth * rows * width), gradients / (depth * width ** 2)];
  };
  expect(await heldUnder({})).toEqual([4, 4]);
  expect(await heldUnder(bf16)).toEqual([2, 2]);
});

it.each(optimizerNames)('%s steps, skips and resumes bit for bit', async (optimizer) => {
  const settings: SmallRun = {
    optimizer,
    width: 8,
    beta1: 0.5,
    quantize: true,
    clipNorm: 0.5,
    skipNonFinite: true,
    ...bf16,
  };
  const [first, second] = [smallRun(device, settings), smallRun(device, settings)];
  const weights = async () => (await first.model.stateDict({ dtype: 'f32' })).tensors;
  const start = await weights();
  await first.trainer.step(first.lossOf(0), first.lossOf(1));
  const stepped = await weights();
  expect(stepped['layers.3.weight']).not.toEqual(start['layers.3.weight']);
  await first.trainer.step(() => nn.mul(nn.mul(first.lossOf(2)(), 1e30), 1e30));
  expect([await first.trainer.skippedSteps(), await weights()]).toEqual([1, stepped]);
  nn.restoreCheckpoint(second.trainer, await nn.takeCheckpoint(first.trainer));
  for (const run of [first, second]) await run.trainTo(3);
  await first.trainer.check();
  expect(await comparable(nn.takeCheckpoint(second.trainer))).toEqual(
    await comparable(nn.takeCheckpoint(first.trainer)),
  );
});

it.each<[string, SmallRun, number]>([
  ['microbatches', { clipValue: 0.1 }, 3],
  ['gradientRelease', { gradientRelease: true }, 1],
  ['a recipe', { method: 'psq' }, 1],
])('a step is within a hundredth of the step in f32: %s', async (_, settings, microbatches) => {
  const changeUnder = async (precision: SmallRun) => {
    const run = smallRun(device, {
      optimizer: 'sgdm-f32',
      lr: 1,
      width: 16,
      ...settings,
      ...precision,
    });
    const { value } = run.model.parameters().get('layers.0.weight') as nn.Parameter;
    const before = await value.read();
    await run.trainer.step(...Array.from({ length: microbatches }, (_, at) => run.lossOf(at)));
    return (await value.read()).map((weight, at) => weight - before[at]);
  };
  const { relativeL1 } = errorMetrics(await changeUnder(bf16), await changeUnder({}));
  expect(relativeL1).toBeGreaterThan(0);
  expect(relativeL1).toBeLessThan(0.01);
});

it('a loss of two terms goes back twice through the same rounded activations', async () => {
  const stepped = async (precision: nn.TrainerOptions) => {
    const init = new nn.Initializer(device);
    const model = new nn.Sequential(new nn.Linear(init, 4, 8), nn.gelu, new nn.Linear(init, 8, 3));
    const trainer = new nn.Trainer(model, 'sgdm-f32', { lr: 1, ...precision });
    const pass = (step: number) => () => {
      const y = model.forward(device.tensor(normalValues(8, { seed: 1, step }), [2, 4]));
      return nn.add(
        nn.crossEntropy(y, device.tensor([step - 1, 2], [2], 'i32')),
        nn.mean(nn.mul(y, y)),
      );
    };
    await trainer.step(pass(0), pass(1));
    return model.parameters().get('layers.0.bias')?.value;
  };
  expect(await errorOf(await stepped(bf16), await stepped({}))).toBeLessThan(0.01);
});
