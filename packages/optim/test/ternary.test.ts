import { compute, lazy, normalValues, quantize, reduce, type Tensor } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  adaptedWeights,
  adapterGradients,
  countChanges,
  createOptimizer,
  integerWeights,
  readStateDict,
  storeWeights,
  ternaryAdapter,
  weightsOf,
  zerothOrderGradients,
} from '../src/index.ts';
import { ternaryUpdate } from '../src/methods/ternary/index.ts';
import { ternarize } from '../src/methods/ternary/ternarizers.ts';
import { codesOf, evaluate, expectBetween, mean, stateOf } from './helpers.ts';

const device = await testDevice();
const packed = (values: number[]) => device.tensor(values, [values.length], 'i2');
const stored = (value: Parameters<typeof compute>[0]) => codesOf(compute(value, 'i2'));
const ones = (length: number) => device.tensor(new Float32Array(length).fill(1));

describe('the update', () => {
  it('follows the worked example', async () => {
    const { w, m } = ternaryUpdate(
      {
        w: packed([1, 0, -1, 1]),
        m: packed([0, 1, 1, -1]),
        g: packed([1, -1, -1, 1]),
        replaces: lazy(device.tensor([0.95, 0.2, 0.5, 0.99])).greater(0.9),
        moves: lazy(device.tensor([0.1, 0.8, 0.3, 0.7])).less(0.75),
      },
      [-1, 1],
    );
    expect([await stored(m), await stored(w)]).toEqual([
      [1, 1, 1, 1],
      [0, 0, -1, 0],
    ]);
  });

  it('equals the scalar rule in all 108 cases', async () => {
    const digit = (unit: number, base: number) =>
      Array.from({ length: 108 }, (_, i) => (Math.floor(i / unit) % base) - (base - 2));
    const [w, m, g, replaces, moves] = [
      digit(1, 3),
      digit(3, 3),
      digit(9, 3),
      digit(27, 2),
      digit(54, 2),
    ];
    const result = ternaryUpdate(
      {
        w: packed(w),
        m: packed(m),
        g: packed(g),
        replaces: packed(replaces),
        moves: packed(moves),
      },
      [-1, 1],
    );
    const fresh = m.map((old, i) => (replaces[i] ? g[i] : old));
    expect(await stored(result.m)).toEqual(fresh);
    expect(await stored(result.w)).toEqual(
      w.map((old, i) => Math.max(-1, Math.min(1, old - moves[i] * fresh[i]))),
    );
  });

  it.each(['ternary', 'f32', 'requantized'] as const)(
    'with %s momentum has the mean of SGDM',
    async (momentum) => {
      const length = 2 ** 18;
      const weights = integerWeights(device, new Int8Array(length), [length], { range: [-20, 20] });
      const optimizer = createOptimizer('ternary', [weights], { momentum });
      const grad = ones(length);
      let moved = 0;
      for (let step = 1; step <= 10; step++) {
        optimizer.step([grad]);
        moved -= (0.75 / step) * (1 - 0.9 ** step);
      }
      expectBetween(mean(await stateOf(optimizer, 'm').read()), 0.6463, 0.6563);
      expectBetween(mean(await weights.levels.read()), moved - 0.01, moved + 0.01);
    },
  );

  it('changes a tenth of the momentum in a step', async () => {
    const optimizer = createOptimizer('ternary', [integerWeights(device, new Int8Array(1e5))]);
    const before = compute(stateOf(optimizer, 'm'), 'i2');
    optimizer.step([ones(1e5)]);
    expectBetween((await countChanges(before, stateOf(optimizer, 'm')).read())[0], 9700, 10_300);
  });

  it.each(['ternary', 'f32'] as const)(
    'with %s momentum skips a gradient that is not finite',
    async (momentum) => {
      const weights = integerWeights(device, [1, 0, -1]);
      const optimizer = createOptimizer('ternary', [weights], { lr: 1, beta1: 0, momentum });
      optimizer.step([device.tensor([1, Infinity, -1])]);
      expect([await codesOf(weights.levels), await codesOf(stateOf(optimizer, 'm'))]).toEqual([
        [1, 0, -1],
        [0, 0, 0],
      ]);
      await expect(optimizer.check()).rejects.toMatchObject({ code: 'non-finite' });
    },
  );

  it('refuses a rate, a weight or a saved code outside its range', async () => {
    expect(() => integerWeights(device, [0, 2])).toThrow(
      'weight 1 must be a whole number from -1 to 1',
    );
    const weights = integerWeights(device, [0, 1]);
    expect(() => createOptimizer('ternary', [weights], { lr: 1.5 })).toThrow('probability');
    const optimizer = createOptimizer('ternary', [weights]);
    const saved = await readStateDict(optimizer.stateDict());
    saved.tensors['0/m'].bytes[0] = 0b10;
    expect(() => optimizer.loadStateDict(saved)).toThrow('0/m holds a value outside -1 to 1');
  });
});

describe('ternarizers', () => {
  it('zero the smallest tenth, the first among equals', async () => {
    const grad = Array.from({ length: 25 }, (_, i) => (i % 5 === 3 ? -0.5 : 2));
    const expected = grad.map((g, i) => (i === 3 || i === 8 ? 0 : Math.sign(g)));
    expect(await stored(ternarize('deterministic', device.tensor(grad), { seed: 1 }))).toEqual(
      expected,
    );
  });

  it('keep a sign in proportion to its size', async () => {
    const grad = device.tensor(new Float32Array(1e5).fill(-0.5).fill(2, 0, 1));
    expect(mean(await stored(ternarize('terngrad', grad, { seed: 1 })))).toBeCloseTo(-0.25, 2);
    expect(await stored(ternarize('terngrad', device.zeros([3]), { seed: 1 }))).toEqual([0, 0, 0]);
  });

  it('find the downhill direction from two losses', async () => {
    const weights = device.zeros([8]);
    const loss = ([w]: Tensor[]) => reduce('sum', w);
    const estimates = [];
    for (let step = 0; step < 300; step++) {
      estimates.push(
        ...(await evaluate(
          device,
          () => zerothOrderGradients([weights], loss, { random: { seed: 1, step } })[0],
        )),
      );
    }
    expectBetween(mean(estimates, Math.abs), 0.27, 0.33);
    expect(mean(estimates)).toBeGreaterThan(0.1);
  });
});

describe('models', () => {
  it('start with nine signs in ten, and keep their vectors in f32', async () => {
    const start = device.tensor(normalValues(1e5, { seed: 0 }), [250, 400]);
    const values = await weightsOf(storeWeights('ternary', start)).read();
    expect(mean(values, (w) => Number(w === 0))).toBeCloseTo(0.1, 2);
    expect(400 * mean(values, (w) => w * w)).toBeCloseTo(1, 1);
    const bias = device.zeros([2]);
    expect(storeWeights('ternary', bias)).toBe(bias);
    createOptimizer('ternary', [bias]).step([ones(2)]);
    expect((await bias.read())[0]).toBeCloseTo(-6e-4, 7);
  });

  it('adapt frozen 8-bit weights', async () => {
    const start = device.tensor(normalValues(32 * 64, { seed: 1 }), [32, 64]);
    const frozen = quantize(start, { kind: 'symmetric', bits: 8, per: 'tensor' });
    const adapter = ternaryAdapter(device, start.shape);
    const up = integerWeights(device, normalValues(32 * 8, { seed: 2 }).map(Math.sign), [32, 8], {
      scale: 2,
    });
    const change = adaptedWeights(device.zeros(start.shape), { ...adapter, up });
    const optimizer = createOptimizer('ternary', { ...adapter }, { lr: 0.05, lrDecay: 0.2 });
    const offset = () => lazy(adaptedWeights(frozen, adapter)).sub(start).sub(change);
    const loss = async () => mean(await evaluate(device, () => compute(offset().square())));
    const first = await loss();
    expect(first).toBeCloseTo(
      mean(await change.read(), (x) => x * x),
      2,
    );
    for (let step = 0; step < 300; step++) {
      device.scope(() =>
        optimizer.step(Object.values(adapterGradients(adapter, compute(offset())))),
      );
    }
    expect(await loss()).toBeLessThan(0.7 * first);
  });
});
