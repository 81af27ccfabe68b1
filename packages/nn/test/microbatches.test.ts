import { lazy, normalValues, reduce } from '@lowbit/core';
import type { OptimizerName } from '@lowbit/optim';
import { describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const [rows, width, classes] = [12, 16, 4];
const inputs = normalValues(rows * width, { seed: 1 });
const targets = normalValues(rows * classes, { seed: 2 });
const sparse = [-100, -100, -100, 2, 0, 1, 2, 3, 0, 1, 2, 3];
const other = [0, 1, 2, 3, -1, -1, -1, -1, -1, 1, -1, -1];

function partOf(start: number, end: number, seed: { model: nn.Module; gain: nn.Parameter }) {
  const cut = (values: Float32Array, cols: number) =>
    device.tensor(values.slice(start * cols, end * cols), [end - start, cols]);
  const y = seed.model.forward(cut(inputs, width));
  return {
    ...seed,
    y,
    squared: () => nn.meanSquaredError(y, cut(targets, classes)),
    entropy: (labels = sparse) =>
      nn.crossEntropy(y, device.tensor(labels.slice(start, end), [end - start], 'i32')),
  };
}

type Loss = (part: ReturnType<typeof partOf>) => nn.Variable;

interface Setup extends nn.TrainerOptions {
  optimizer?: OptimizerName;
  method?: string;
}

/** One step on the rows between neighbouring `cuts`. */
async function stepOf(loss: Loss, cuts: number[], setup: Setup = {}) {
  const { optimizer = 'sgdm-f32', method = 'f32', ...options } = setup;
  const init = new nn.Initializer(device, { seed: 1 });
  const gain = init.constant([], 0.5);
  const layers = [new nn.Linear(init, width, 8), nn.tanh, new nn.Linear(init, 8, classes)];
  const model = Object.assign(new nn.Sequential(...layers), { gain });
  nn.quantizeLayers(model, method, { ends: true });
  const trainer = new nn.Trainer(model, optimizer, { lr: 0.5, ...options });
  const weights = async () => {
    const reads = [...model.parameters().values()].map(({ value }) => value.read());
    return (await Promise.all(reads)).flatMap((values) => [...values]);
  };
  const before = await weights();
  const otherBytes = () => device.memory().liveBytes - trainer.optimizer.stateBytes;
  const held = otherBytes();
  const read = vi.spyOn(Object.getPrototypeOf(gain.value), 'readBytes');
  await trainer.step(
    ...cuts.slice(1).map((end, part) => () => loss(partOf(cuts[part], end, { model, gain }))),
  );
  expect(read).not.toHaveBeenCalled();
  read.mockRestore();
  expect(otherBytes()).toBe(held);
  return { loss: await trainer.takeLoss(), move: (await weights()).map((w, i) => w - before[i]) };
}

const errorOf = (actual: number[], expected: number[]) =>
  Math.hypot(...actual.map((value, i) => value - expected[i])) / Math.hypot(...expected);

const ownMean = (input: nn.Variable) =>
  nn.operation([input], ({ value: x }) => ({
    value: lazy(reduce('sum', lazy(x).abs()).reshape([])).div(x.length),
    count: x.length,
    saved: x,
    backward: (dy) => [lazy(x).sign().mul(dy).div(x.length)],
  }));

const threeTerms: Loss = ({ entropy, squared }) =>
  nn.add(nn.add(entropy(), nn.mul(entropy(other), 0.3)), nn.mul(squared(), 2));

describe('microbatches give the step and the loss of the joined batch', () => {
  it.each<[string, Loss]>([
    ['cross-entropy', ({ entropy }) => entropy()],
    ['squared error', ({ squared }) => squared()],
    ['a mean', ({ y }) => nn.mean(nn.mul(y, y))],
    ['a mean of means', ({ y }) => nn.mean(nn.mean(nn.tanh(y), [1]))],
    ['a mean of a loss', ({ entropy }) => nn.mean(entropy())],
    ['a scaled loss', ({ entropy }) => nn.mul(entropy(), 0.25)],
    ['a loss with a learned factor', ({ entropy, gain }) => nn.mul(nn.tanh(gain), entropy())],
    ['a loss and a constant', ({ entropy }) => nn.add(entropy(), device.tensor([3], []))],
    ['three losses with counts of their own', threeTerms],
    ['one loss twice', ({ entropy }) => ((loss) => nn.add(loss, loss))(entropy())],
    [
      'a loss and a penalty on weights',
      ({ entropy, model }) => {
        const [weight] = model.parameters().values();
        return nn.add(nn.mean(nn.mul(weight, weight)), entropy());
      },
    ],
    ['an operation with a count', ({ y, entropy }) => nn.add(ownMean(y), entropy())],
  ])('%s', async (_, loss) => {
    const joined = await stepOf(loss, [0, 12]);
    for (const cuts of [
      [0, 4, 12],
      [0, 3, 4, 12],
    ]) {
      const split = await stepOf(loss, cuts);
      expect(split.loss / joined.loss).toBeCloseTo(1, 5);
      expect(errorOf(split.move, joined.move)).toBeLessThan(1e-5);
    }
  });

  it.each<[Setup, number]>([
    [{ clipNorm: 0.1, clipValue: 0.05 }, 1e-5],
    [{ optimizer: 'adamw-f32', eps: 0.1 }, 1e-5],
    // The rest differ by their rounding.
    [{ optimizer: 'lpmm-adamw', eps: 0.1 }, 0.03],
    [{ method: 'psq' }, 0.05],
    [{ method: 'daint8' }, 0.1],
  ])('with %o', async (setup, bound) => {
    const joined = await stepOf(threeTerms, [0, 12], setup);
    const split = await stepOf(threeTerms, [0, 4, 12], setup);
    expect(errorOf(split.move, joined.move)).toBeLessThan(bound);
  });
});

it("lpmm-sgdm's step grows with the number of microbatches, as in its paper", async () => {
  const joined = await stepOf(threeTerms, [0, 12], { optimizer: 'lpmm-sgdm', lr: 1.5 });
  const split = await stepOf(threeTerms, [0, 3, 4, 12], { optimizer: 'lpmm-sgdm', lr: 0.5 });
  expect(errorOf(split.move, joined.move)).toBeLessThan(0.03);
});

it('with no counted label at all, the loss is 0 and nothing moves', async () => {
  const { loss, move } = await stepOf(({ entropy }) => entropy(), [0, 1, 3]);
  expect([loss, Math.hypot(...move)]).toEqual([0, 0]);
});
