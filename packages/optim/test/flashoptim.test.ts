import { fromBf16, normalValues, type Tensor, uniformValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  codeMaps,
  createOptimizer,
  mergeWeights,
  normalizedError,
  scalarCodec,
  splitWeights,
} from '../src/index.ts';
import type { SplitOptions } from '../src/weights.ts';
import {
  codesOf,
  evaluate,
  expectBetween,
  expectNear,
  holding,
  mean,
  roundTrip,
  stateOf,
} from './helpers.ts';

const device = await testDevice();
const linear = (signed: boolean) =>
  scalarCodec({ map: codeMaps.linear(8, signed), per: { block: 32 } });
const afterSplit = (values: ArrayLike<number>, options: SplitOptions) =>
  evaluate(device, () => mergeWeights(splitWeights(device.tensor(values), options)));

async function companded(moment: 'm' | 'v', values: ArrayLike<number>) {
  const optimizer = holding(
    device,
    'flash-adamw',
    moment === 'm' ? values : Float32Array.from(values, Math.sqrt),
  );
  const [codes, scales] = await Promise.all(
    [moment, `${moment}Scales`].map((part) => codesOf(stateOf(optimizer, part))),
  );
  const decoded = codes.map((q, i) =>
    moment === 'm' ? (q / (254 - Math.abs(q))) * scales[i >> 5] : ((q / 255) * scales[i >> 5]) ** 2,
  );
  return { codes, scales, decoded };
}

describe('the worked example', () => {
  it('splits weights', async () => {
    const weights = [1.2345678, 0.1];
    const { high, correction } = splitWeights(device.tensor(weights));
    expect(await codesOf(high)).toEqual([0x3f9e, 0x3dcd].map(fromBf16));
    expect(await codesOf(correction as Tensor)).toEqual([6, -51]);
    expectNear(await afterSplit(weights, {}), [1.2345595, 0.09999961], 1e-7);
    const wide = splitWeights(device.tensor([weights[0]]), { correction: 'i16' });
    expect(await codesOf(wide.correction as Tensor)).toEqual([1617]);
    expect(await codesOf(mergeWeights(wide))).toEqual([Math.fround(weights[0])]);
  });

  it('stores both moments', async () => {
    const m = await companded('m', [0.3, -0.12, 0.01, 0]);
    expect(m.codes).toEqual([127, -73, 8, 0]);
    expectNear(m.decoded, [0.3000488, -0.1210142, 0.0097577, 0]);
    const v = await companded('v', [0.09, 0.01, 1e-4, 1e-7]);
    expect(v.codes).toEqual([255, 85, 8, 0]);
    expectNear([...m.scales, ...v.scales], [0.30004883, 0.30004883]);
  });
});

describe('split weights', () => {
  it('keep every float in [1, 2) as closely as their correction allows', async () => {
    const all = new Float32Array(2 ** 23);
    for (let i = 0; i < all.length; i++) all[i] = 1 + i * 2 ** -23;
    const errors = async (correction: SplitOptions['correction']) => {
      const merged = await afterSplit(all, { correction });
      let [largest, total, exact] = [0, 0, 0];
      for (let i = 0; i < all.length; i++) {
        const error = Math.abs(merged[i] - all[i]) / all[i];
        largest = Math.max(largest, error);
        total += error;
        if (error === 0) exact++;
      }
      return { largest, mean: total / all.length, exact: exact / all.length };
    };
    const [narrow, wide, float] = [await errors('i8'), await errors('i16'), await errors('float')];
    expect(narrow.largest).toBeLessThan(1.55e-5);
    expect(narrow.mean).toBeLessThan(6e-6);
    expect(wide.exact).toBeGreaterThan(0.997);
    expect(wide.mean).toBeLessThan(1e-9);
    expect(float.mean).toBeGreaterThan(1e-6);
  });

  it.each([
    ['none', 1, 1],
    ['i8', 1.09, 1.094],
    ['i16', 1.0999, 1.1001],
  ] as const)('add up small steps with the correction %s', async (correction, low, high) => {
    const weights = splitWeights(device.tensor([1]), { correction });
    const optimizer = createOptimizer('flash-sgd', [weights], { lr: 1e-4, beta1: 0 });
    const grad = device.tensor([-1]);
    for (let step = 0; step < 1000; step++) optimizer.step([grad]);
    expectBetween((await mergeWeights(weights).read())[0], low, high);
  });

  it('work without quantized state, and the other way round', () => {
    const [split, plain] = [splitWeights(device.zeros([64])), device.zeros([64])];
    expect(createOptimizer('flash-lion', [split], { quantize: false }).stateBytes).toBe(256);
    expect(createOptimizer('flash-lion', [plain]).stateBytes).toBe(68);
  });
});

describe('companded moments', () => {
  const count = 2 ** 18;
  const [z, ...others] = [1, 2, 3, 4].map((seed) => normalValues(count, { seed }));
  const laplace = uniformValues(count, { seed: 5 }).map((u, i) => Math.sign(z[i]) * Math.log1p(-u));
  const student = z.map((x, i) => x / Math.sqrt(mean(others.map((each) => each[i] ** 2))));

  it.each([
    ['normal', 0.95, z],
    ['Laplace', 0.7, laplace],
    ['Student', 0.55, student],
  ])('have less squared error than linear codes on %s values', async (_, limit, m) => {
    const ratio =
      normalizedError(m, (await companded('m', m)).decoded) /
      normalizedError(m, await roundTrip(device, linear(true), m));
    expect(ratio ** 2).toBeLessThan(limit);
  });

  it('keep a wide variance off zero', async () => {
    const v = z.map((x) => Math.exp(2 * x));
    const [ours, plain] = [
      (await companded('v', v)).decoded,
      await roundTrip(device, linear(false), v),
    ];
    expect((normalizedError(v, plain) / normalizedError(v, ours)) ** 2).toBeGreaterThan(8);
    expect(mean(ours, (x) => Number(x === 0))).toBeLessThan(0.001);
    expect(mean(plain, (x) => Number(x === 0))).toBeGreaterThan(0.1);
  });

  it.each([
    ['f16', 0.262],
    ['f32', 0.368],
  ] as const)('decay as their %s scales allow', async (scales, expected) => {
    const optimizer = holding(device, 'flash-adamw', [1], [1], { scales });
    optimizer.settings.beta2 = 0.999;
    const grad = device.zeros([1]);
    for (let step = 0; step < 1000; step++) optimizer.step([grad]);
    expect((await stateOf(optimizer, 'vScales').read())[0] ** 2).toBeCloseTo(expected, 2);
  });
});
