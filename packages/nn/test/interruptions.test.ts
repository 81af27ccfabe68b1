// What a run looks like after a throw, a skipped step, a late await or a change between steps.
import { type HostTensor, lazy } from '@lowbit/core';
import { ampa, ampaReport, hqLss, type QuantizedLayer, recipeNames } from '@lowbit/fqt';
import { describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { type SmallRun, smallRun } from './small-run.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const runOf = (options?: SmallRun) => smallRun(device, { width: 8, ...options });
const stateOf = async ({ trainer }: { trainer: nn.Trainer }) =>
  Buffer.concat(await nn.encodeCheckpoint(await nn.takeCheckpoint(trainer))).toString('latin1');
const fail = () => {
  throw new Error('bad batch');
};
/** Passes `x` on, with what `gradient` makes of its gradient. */
const withGradient = (x: nn.Input, gradient: nn.OperationResult['backward']) =>
  nn.operation([x], ({ value }) => ({ value, backward: gradient }));

describe('a step that throws leaves nothing behind', () => {
  it.each<SmallRun>([
    ...['f32', 'daint8', 'lbt', 'ampa', 'hq-lss', 'one-bit'].map((method) => ({ method })),
    { optimizer: 'lpmm-sgdm' },
    { skipNonFinite: true },
  ])('%o', async (options) => {
    const [run, straight] = [runOf(options), runOf(options)];
    for (const each of [run, straight]) await each.trainTo(1);
    const { trainer, lossOf } = run;
    const { liveBytes } = device.memory();
    const late = () => (lossOf(8)(), fail());
    for (const batches of [
      [lossOf(7), late],
      [late],
      [lossOf(7), () => withGradient(lossOf(8)(), fail)],
    ])
      expect(() => trainer.step(...batches)).toThrow('bad batch');
    const { settings } = trainer.optimizer;
    const { lr } = settings;
    settings.lr = -1;
    expect(() => trainer.step(lossOf(7), lossOf(8))).toThrow('lr must be');
    settings.lr = lr;
    expect(device.memory().liveBytes).toBe(liveBytes);
    for (const each of [run, straight]) await each.trainTo(2);
    expect((await stateOf(run)) === (await stateOf(straight))).toBe(true);
  });

  it("in a module of one's own, with integers and live counters", async () => {
    class Tally extends nn.Linear {
      readonly seen = device.keep(device.tensor([2 ** 30 + 1], [1], 'i32'));
      readonly counters = { calls: 0 };
      override ownState = () => ({ tensors: { seen: this.seen }, counters: this.counters });
      override loadOwnState({ tensors, counters }: nn.ModuleState<HostTensor>) {
        this.seen.writeBytes(tensors.seen.bytes);
        Object.assign(this.counters, counters);
      }
    }
    const tally = new Tally(init, 1, 1);
    const step = () => (tally.seen.write([5]), tally.counters.calls++, fail());
    expect(() => new nn.Trainer(tally, 'sgdm-f32').step(step)).toThrow('bad batch');
    expect([tally.counters.calls, ...(await tally.seen.read())]).toEqual([0, 2 ** 30 + 1]);
  });

  it('after LPMM has coded some of its gradients', async () => {
    const x = device.tensor([1, -2, 3], [1, 3]);
    const states = [];
    for (const fails of [true, false]) {
      const start = new nn.Initializer(device);
      const [first, second] = [new nn.Linear(start, 3, 4), new nn.Linear(start, 4, 2)];
      const trainer = new nn.Trainer(new nn.Sequential(first, second), 'lpmm-sgdm');
      const broken = () => nn.mean(second.forward(withGradient(first.forward(x), fail)));
      if (fails) expect(() => trainer.step(broken)).toThrow('bad batch');
      await trainer.step(() => nn.mean(second.forward(first.forward(x))));
      states.push(await stateOf({ trainer }));
    }
    expect(states[0] === states[1]).toBe(true);
  });

  it('but for weights that gradientRelease has stepped, which it says', async () => {
    const model = new nn.Sequential(new nn.Linear(init, 1, 1), new nn.Linear(init, 1, 1));
    const [first, second] = model.layers as nn.Module[];
    const trainer = new nn.Trainer(model, 'sgdm-f32', { gradientRelease: true });
    const x = device.zeros([1, 1]);
    const whole = () => model.forward(x);
    expect(() => trainer.step(whole, whole)).toThrow('takes one microbatch');
    expect(() => trainer.step(() => second.forward(withGradient(first.forward(x), fail)))).toThrow(
      'bad batch; gradientRelease had already stepped 2 of the parameters',
    );
    await trainer.step(whole);
    expect(trainer.steps).toBe(2);
  });

  it('nor does a trainer or a quantizeLayers that is refused', () => {
    const model = nn.mlp(init, { inputs: 2, width: 2, depth: 2, classes: 2 });
    const weights = [...model.parameters().values()].map((each) => each.weights);
    const parameters = { 'layers.4.weight': { lr: -1 } };
    expect(() => new nn.Trainer(model, 'ternary', { parameters })).toThrow('lr must be');
    [...model.parameters().values()].forEach((each, i) => expect(each.weights).toBe(weights[i]));
    const layers = { 'layers.4': {} as never };
    for (const options of [{ layers }, { embeddings: { stepRate: 2 } }])
      expect(() => nn.quantizeLayers(model, 'psq', options)).toThrow(/recipe|stepRate/);
    expect(nn.quantizersOf(model)).toEqual([]);
  });
});

describe('skipNonFinite', () => {
  const poisoned = (model: nn.Module) => () =>
    nn.mean(model.forward(device.tensor([Infinity, ...new Array(15).fill(1)], [2, 8])));

  it.each<SmallRun>([...recipeNames.map((method) => ({ method })), { optimizer: 'lpmm-adamw' }])(
    'keeps every tensor as it was, with %o',
    async (options) => {
      const { model, trainer, trainTo, lossOf } = runOf({ ...options, skipNonFinite: true });
      await trainTo(2);
      const tensorsOf = async () => {
        const { tensors } = await nn.takeCheckpoint(trainer);
        return Object.entries(tensors)
          .filter(([name]) => !/^\/skipped|\/grad$/.test(name))
          .map(([name, { bytes }]) => [name, bytes.join()]);
      };
      const before = await tensorsOf();
      const read = vi.spyOn(Object.getPrototypeOf(trainer.losses.sum), 'readBytes');
      await trainer.step(poisoned(model));
      await trainer.step(lossOf(5), poisoned(model));
      await trainer.step(() => withGradient(lossOf(6)(), (dy) => [lazy(dy).div(0)]));
      expect(read).not.toHaveBeenCalled();
      read.mockRestore();
      expect(await tensorsOf()).toEqual(before);
      await trainTo(6);
      await trainer.check();
      expect(await trainer.skippedSteps()).toBe(3);
    },
  );

  it('gives no loss for skipped steps, and its count survives a checkpoint either way', async () => {
    const { model, trainer } = runOf({ skipNonFinite: true });
    await trainer.step(poisoned(model));
    expect(await trainer.takeLoss()).toBeNaN();
    const saved = await nn.takeCheckpoint(trainer);
    for (const skipNonFinite of [true, false]) {
      const resumed = runOf({ skipNonFinite }).trainer;
      nn.restoreCheckpoint(resumed, saved);
      expect(await resumed.skippedSteps()).toBe(1);
    }
  });
});

describe('a call acts on the state at the call', () => {
  it('takeLoss', async () => {
    const weights = new nn.Parameter(device.tensor([1]));
    const model = Object.assign(new nn.Sequential(), { weights });
    const trainer = new nn.Trainer(model, 'sgdm-f32', { lr: 0 });
    const losses = [2, 5, 7].map((loss) => {
      void trainer.step(() => nn.mul(weights, loss));
      return trainer.takeLoss();
    });
    expect(await Promise.all(losses)).toEqual([2, 5, 7]);
  });

  it('check', async () => {
    const { model, trainer } = runOf();
    const sound = trainer.check();
    const { bias } = model.layers.at(-1) as nn.Linear;
    bias?.value.write([NaN, 0]);
    const diverged = trainer.check();
    bias?.value.write([0, 0]);
    await expect(diverged).rejects.toThrow('the weights layers.6.bias are not finite');
    await sound;
  });

  it('a scheduler decides once, however many steps go by before it is awaited', async () => {
    const { model, trainer, lossOf } = runOf();
    nn.quantizeLayers(
      model,
      ampa({ steps: 6, interval: 0.5, percent: { w: 100, x: 100, g: 100 } }),
    );
    const layers = nn.quantizersOf(model) as QuantizedLayer[];
    await Promise.all([0, 1, 2, 3, 4].map((batch) => trainer.step(lossOf(batch))));
    expect(ampaReport(layers).widths).toEqual([{ w: 6, x: 6, g: 6 }]);
  });

  it('a scheduler leaves alone a state that was loaded meanwhile', async () => {
    const run = runOf();
    nn.quantizeLayers(run.model, hqLss({ searchAt: [1] }));
    await run.trainTo(1);
    const [saved, before] = [await nn.takeCheckpoint(run.trainer), await stateOf(run)];
    const step = run.trainer.step(run.lossOf(1));
    nn.restoreCheckpoint(run.trainer, saved);
    await step;
    expect((await stateOf(run)) === before).toBe(true);
  });

  it('predict inside a step is no part of it', async () => {
    const [run, straight] = [runOf({ method: 'lbt' }), runOf({ method: 'lbt' })];
    await straight.trainTo(1);
    await run.trainer.step(() => (run.model.predict(device.zeros([2, 8])), run.lossOf(0)()));
    expect((await stateOf(run)) === (await stateOf(straight))).toBe(true);
  });
});

describe('a change between steps', () => {
  const lastOf = ({ layers }: nn.Sequential) => layers.at(-1) as nn.Linear;

  it.each<[string, (run: ReturnType<typeof runOf>) => unknown]>([
    ['freezing', ({ model }) => (lastOf(model).weight.needsGradient = false)],
    ['a learning rate of 0', ({ trainer }) => (trainer.optimizer.settings.lr = 0)],
  ])('is honoured: %s', async (_, change) => {
    const run = runOf();
    await run.trainTo(1);
    change(run);
    const before = await lastOf(run.model).weight.value.read();
    await run.trainTo(2);
    expect(await lastOf(run.model).weight.value.read()).toEqual(before);
  });

  it('is honoured: a recipe, and evaluation mode', async () => {
    const [run, straight] = [runOf(), runOf({ method: 'lbt' })];
    nn.quantizeLayers(run.model, 'lbt');
    for (const each of [run, straight]) await each.trainTo(1);
    expect((await stateOf(run)) === (await stateOf(straight))).toBe(true);
    const { mean } = run.model.eval().layers[1] as nn.BatchNorm;
    const before = await mean.read();
    await run.trainTo(2);
    expect(await mean.read()).toEqual(before);
  });

  it.each<[string, boolean, (model: nn.Sequential) => unknown]>([
    [
      'layers.0.bias was frozen or absent',
      false,
      (model) => model.parameters().forEach((each) => (each.needsGradient = true)),
    ],
    [
      'layers.6.weight was frozen or absent',
      true,
      ({ layers }) => Object.assign(layers, { 6: new nn.Linear(init, 8, 2) }),
    ],
    [
      'the weights of layers.6.weight were replaced',
      true,
      (model) => (lastOf(model).weight.weights = device.zeros([2, 8])),
    ],
    ['were replaced', true, (model) => new nn.Trainer(model, 'flash-adamw')],
  ])('is refused: %s', async (message, saveToo, change) => {
    const { model, trainer, lossOf } = runOf();
    change(model);
    expect(() => trainer.step(lossOf(0))).toThrow(message);
    if (saveToo) await expect(nn.takeCheckpoint(trainer)).rejects.toThrow('was replaced, moved');
  });
});

it.each(['smmf', 'polar-adamw'] as const)('%s spares a table unless quantize is true', (name) => {
  const shareOf = (quantize?: true) =>
    new nn.Trainer(new nn.Embedding(init, 128, 64), name, { quantize }).optimizer.quantizedShare;
  expect([shareOf(), shareOf(true)]).toEqual([0, 1]);
});
