// The ternary optimizer's "No Backward" mode, against plain loops over the votes.
import { type IntegerWeights, normalValues, type Tensor } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const [samples, inputs, width, outputs] = [19, 13, 11, 5];
const normal = (seed: number, rows: number, cols: number) =>
  device.tensor(normalValues(rows * cols, { seed }), [rows, cols]);
const [x, dy] = [normal(1, samples, inputs), normal(2, samples, outputs)];

/** Every weight moves against its ternary gradient. */
const options = { ternarizer: 'no-backward', lr: 1, lrDecay: 0, beta1: 0 } as const;

type Matrix = number[][];
const mapped = (a: Matrix, f: (value: number, row: number, col: number) => number) =>
  a.map((values, row) => values.map((value, col) => f(value, row, col) + 0));
const transposed = (a: Matrix) => a[0].map((_, col) => a.map((values) => values[col]));
const times = (a: Matrix, b: Matrix) =>
  a.map((row) => b[0].map((_, col) => row.reduce((sum, value, i) => sum + value * b[i][col], 0)));
const meanOf = (a: Matrix) => a.flat().reduce((sum, value) => sum + value) / a.flat().length;

async function matrixOf(tensor: Tensor): Promise<Matrix> {
  const [values, [rows, cols]] = [Array.from(await tensor.read()), tensor.shape];
  return Array.from({ length: rows }, (_, row) => values.slice(row * cols, (row + 1) * cols));
}
const levelsOf = ({ weights }: nn.Parameter) => matrixOf((weights as IntegerWeights).levels);

function errorSigns(errors: Matrix): Matrix {
  const least = 0.7 * Math.sqrt(meanOf(mapped(errors, (value) => value ** 2)));
  return mapped(errors, (value) => (Math.abs(value) > least ? Math.sign(value) : 0));
}

function moved(weights: Matrix, errors: Matrix, input: Matrix): Matrix {
  const votes = times(transposed(errors), mapped(input, Math.sign));
  const least = meanOf(mapped(votes, Math.abs));
  return mapped(votes, (sum, row, col) =>
    Math.max(-1, Math.min(1, weights[row][col] - (Math.abs(sum) < least ? 0 : Math.sign(sum)))),
  );
}

const chain = (init: nn.Initializer) => {
  const [first, second] = [
    new nn.Linear(init, inputs, width, { bias: false }),
    new nn.Linear(init, width, outputs, { bias: false }),
  ];
  return { model: new nn.Sequential(first, second), factors: [first.weight, second.weight] };
};
const lossOf = (model: nn.Module, input = x) => nn.mean(nn.mul(model.forward(input), dy));

describe('no-backward', () => {
  it.each([
    ['linear layers', chain],
    [
      'an adapter',
      (init: nn.Initializer) => {
        const model = new nn.Lora(init, inputs, outputs, { rank: 5 });
        model.up.value.write(normalValues(outputs * 5, { seed: 3 }));
        return { model, factors: [model.down, model.up] };
      },
    ],
  ])('moves the weights of %s as the votes say', async (_, make) => {
    const { model, factors } = make(new nn.Initializer(device));
    const trainer = new nn.Trainer(model, 'ternary', options);
    const [first, second] = await Promise.all(factors.map(levelsOf));
    await trainer.step(() => lossOf(model));
    const [input, errors] = [await matrixOf(x), errorSigns(await matrixOf(dy))];
    expect(await Promise.all(factors.map(levelsOf))).toEqual([
      moved(first, errorSigns(times(errors, second)), input),
      moved(second, errors, times(input, transposed(first))),
    ]);
  });

  it('holds for the parameters that ask for it, and only within a step', async () => {
    const [voted, plain] = [0, 1].map(() => chain(new nn.Initializer(device)));
    const bySign = { ...options, ternarizer: 'sign' } as const;
    const parameters = { 'layers.0.weight': options };
    const trainer = new nn.Trainer(voted.model, 'ternary', { ...bySign, parameters });
    const start = await Promise.all(voted.factors.map(levelsOf));
    await trainer.step(() => lossOf(voted.model));
    await new nn.Trainer(plain.model, 'ternary', bySign).step(() => lossOf(plain.model));
    const errors = errorSigns(times(await matrixOf(dy), start[1]));
    expect(await Promise.all(voted.factors.map(levelsOf))).toEqual([
      moved(start[0], errors, await matrixOf(x)),
      await levelsOf(plain.factors[1]),
    ]);
    const [own, exact] = [voted, plain].map(({ model, factors }) =>
      nn.backward(device, () => lossOf(model)).gradients.get(factors[0]),
    );
    expect(await own?.read()).toEqual(await exact?.read());
  });

  it('skips a step whose errors are not finite', async () => {
    const { model, factors } = chain(new nn.Initializer(device));
    const trainer = new nn.Trainer(model, 'ternary', { ...options, skipNonFinite: true });
    const before = await Promise.all(factors.map(levelsOf));
    await trainer.step(() => nn.mul(lossOf(model), device.tensor([Infinity], [])));
    expect(await trainer.skippedSteps()).toBe(1);
    expect(await Promise.all(factors.map(levelsOf))).toEqual(before);
  });

  it('trains a convolution', async () => {
    const init = new nn.Initializer(device);
    const [teacher, model] = [0, 1].map(() => new nn.Conv2d(init, 4, 6, { padding: 1 }));
    new nn.Trainer(teacher, 'ternary');
    const images = normal(4, 8 * 6 * 6, 4).reshape([8, 6, 6, 4]);
    const target = teacher.predict(images);
    const trainer = new nn.Trainer(model, 'ternary', { ...options, lr: 0.3 });
    const losses = [];
    for (let step = 0; step < 12; step++) {
      await trainer.step(() => nn.meanSquaredError(model.forward(images), target));
      losses.push(await trainer.takeLoss());
    }
    expect(losses.at(-1)).toBeLessThan(losses[0] / 3);
  });

  it('refuses a layer that has a recipe', () => {
    const { model } = chain(new nn.Initializer(device));
    nn.quantizeLayers(model, 'psq', { ends: true });
    const trainer = new nn.Trainer(model, 'ternary', options);
    expect(() => trainer.step(() => lossOf(model))).toThrow('takes no method but f32');
  });
});
