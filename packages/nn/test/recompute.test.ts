import { normalValues } from '@lowbit/core';
import { ampa, hqLss, type Recipe, recipeNames } from '@lowbit/fqt';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';
import { heldAfterForward } from '../scripts/held-memory.ts';
import { comparable } from './small-run.ts';

const device = await testDevice();
const width = 32;

type Run = (block: nn.Module, x: nn.Input) => nn.Variable;
const plainly: Run = (block, x) => block.forward(x);

/** Its input and its gain are also used outside it, so the order of each sum shows. */
class Block extends nn.Module {
  readonly inner: nn.Module;
  readonly outer: nn.Module;

  constructor(
    init: nn.Initializer,
    readonly gain: nn.Parameter,
    readonly run: Run,
  ) {
    super();
    const linear = () => new nn.Linear(init, width, width);
    this.inner = new nn.Sequential(linear(), new nn.BatchNorm(init, width), nn.gelu);
    this.outer = new nn.Sequential(new nn.Dropout(init, 0.2), linear());
  }

  forward(x: nn.Input): nn.Variable {
    return nn.add(nn.mul(x, this.gain), this.outer.forward(this.run(this.inner, x)));
  }
}

interface Case extends nn.TrainerOptions {
  recipe: Recipe | string;
  microbatches?: number;
  awaited?: boolean;
}

async function trained(run: Run, { recipe, microbatches = 1, awaited = true, ...options }: Case) {
  const init = new nn.Initializer(device, { seed: 2 });
  const gain = init.normal([width], 1);
  const [first, ...blocks] = [
    new nn.Linear(init, 4, width),
    new Block(init, gain, run),
    new Block(init, gain, run),
  ];
  const model = nn.quantizeLayers(new nn.Sequential(first, ...blocks), recipe, { ends: true });
  const trainer = new nn.Trainer(model, 'adamw-f32', options);
  const lossOf = (step: number) => () => {
    let x = first.forward(device.tensor(normalValues(32, { seed: 1, step }), [8, 4]));
    for (const block of blocks) x = nn.scoped(device, () => nn.add(run(block, x), x));
    const labels = device.tensor([0, 1, -1, 3, 4, 5, 6, 7], [8], 'i32');
    return nn.add(nn.crossEntropy(x, labels), nn.mean(nn.mul(x, x)));
  };
  const steps: Promise<void>[] = [];
  for (let step = 0; step < 3; step++) {
    const passes = Array.from({ length: microbatches }, (_, part) => lossOf(2 * step + part));
    steps.push(trainer.step(...passes));
    if (awaited) await steps[step];
  }
  await Promise.all(steps);
  await trainer.check();
  const saved = await comparable(nn.takeCheckpoint(trainer));
  trainer.dispose();
  model.dispose();
  return saved;
}

it.each<[string, Case]>([
  ...recipeNames.map((recipe): [string, Case] => [recipe, { recipe }]),
  ['learned steps and two terms', { recipe: hqLss({ coldSteps: 1 }), microbatches: 2 }],
  ['gradientRelease', { recipe: 'psq', gradientRelease: true }],
  [
    'a scheduler that is not awaited',
    {
      recipe: ampa({ steps: 4, interval: 0.25, percent: { w: 50, x: 50, g: 50 } }),
      awaited: false,
    },
  ],
])('weights, moments and state are the same bit for bit: %s', async (_, settings) => {
  const live = device.memory().liveBytes;
  expect(await trained(nn.recompute, settings)).toEqual(await trained(plainly, settings));
  expect(device.memory().liveBytes).toBe(live);
});

it('holds one tensor for each block, and one block at a time in the backward pass', async () => {
  const init = new nn.Initializer(device);
  const deep = () => new nn.Sequential(...Array.from({ length: 6 }, () => nn.tanh), probe);
  const seen: number[] = [];
  const probe = (x: nn.Input) =>
    nn.operation([x], ({ value }) => ({
      value,
      backward: (dy) => (seen.push(device.memory().liveBytes), [dy]),
    }));
  const blocks = [deep(), deep(), deep()];
  const model = new nn.Sequential(new nn.Linear(init, 1, 64), ...blocks);
  const trainer = new nn.Trainer(model, 'adamw-f32');
  const input = device.zeros([64, 1]);
  const tensorsIn = (bytes: number) => Math.round(bytes / (4 * 64 * 64));
  const heldBy = async (run: Run) => {
    const live = device.memory().liveBytes;
    const loss = () =>
      nn.mean(
        blocks.reduce((x, block) => run(block, x), plainly(model.layers[0] as nn.Module, input)),
      );
    const held = await heldAfterForward(trainer, loss);
    return [held, Math.max(...seen.splice(0)) - live].map(tensorsIn);
  };
  expect(await heldBy(plainly)).toEqual([18, 19]);
  expect(await heldBy(nn.recompute)).toEqual([3, 10]);
});

it('a loss may be computed inside the block', async () => {
  const lossAfter = async (run: Run) => {
    const labels = device.tensor([0, -1, 1], [3], 'i32');
    const model = new nn.Sequential(new nn.Linear(new nn.Initializer(device), 2, 2), (y) =>
      nn.add(nn.crossEntropy(y, labels), nn.mean(y)),
    );
    const trainer = new nn.Trainer(model, 'sgdm-f32', { lr: 0.1 });
    const pass = () => run(model, device.tensor([1, 2, 3, 4, 5, 6], [3, 2]));
    for (let step = 0; step < 2; step++) await trainer.step(pass, pass);
    return trainer.takeLoss();
  };
  expect(await lossAfter(nn.recompute)).toBe(await lossAfter(plainly));
});

it('refuses a block that does something else the second time', () => {
  let calls = 0;
  const block = new nn.Sequential((x) => (calls++ === 0 ? nn.tanh(x) : nn.tanh(nn.tanh(x))));
  const x = new nn.Parameter(device.zeros([2]));
  expect(() => nn.backward(device, () => nn.mean(nn.recompute(block, x)))).toThrow(
    'the same operations both times',
  );
});
