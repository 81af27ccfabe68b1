import {
  codeTable,
  compute,
  encodeValues,
  lazy,
  normalValues,
  randomKey,
  type Rounding,
  storedBytes,
} from '@lowbit/core';
import { encodeLinear } from '@lowbit/reference/ops/lpmm';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  createOptimizer,
  type LinearWeights,
  measureUnderflow,
  type OptimizerOptions,
  storeWeights,
  weightsOf,
} from '../src/index.ts';
import { convergenceBound } from '../src/methods/lpmm/analysis.ts';
import { linearWeights } from '../src/weights.ts';
import { evaluate, expectBetween, expectNear, mean, stateOf } from './helpers.ts';

const device = await testDevice();

it('follows the worked example', async () => {
  const { codes, scales } = encodeLinear(
    Float32Array.of(1, -0.3, 0.1234, 0.0002),
    12,
    (i) => [0.5, 0.5, 0.9, 0.1][i],
  );
  expect(Array.from(codes)).toEqual([4094, 1433, 2299, 2048]);
  expect([...encodeValues('u12', codes)]).toEqual([0xfe, 0x9f, 0x59, 0xfb, 0x08, 0x80]);
  const weights = { codes: device.tensor(codes, [4], 'u12'), scales: device.tensor(scales) };
  expectNear(await weightsOf(weights).read(), [1, -0.2999511, 0.123107, 0.0004885], 1e-4);
});

describe('stochastic rounding', () => {
  it('has no bias, and the variance of its spacing', async () => {
    const x = normalValues(2 ** 18, { seed: 1 });
    const stored = linearWeights(device.tensor(x), 8);
    device.run(
      { op: 'linear-encode', length: x.length, bits: 8, rounding: 'stochastic', accumulate: false },
      { x: device.tensor(x), ...stored },
      { ...randomKey({ seed: 2 }) },
    );
    const [decoded, scales] = [await weightsOf(stored).read(), await stored.scales.read()];
    const errors = x.map((value, i) => ((decoded[i] - value) * 127) / scales[i >> 11]);
    expect(Math.abs(mean(errors))).toBeLessThan(0.005);
    expectBetween(
      mean(errors, (error) => error ** 2),
      0.16,
      0.175,
    );
  });

  it('has no bias between any two entries of the momentum’s table', async () => {
    const { values, midpoints } = codeTable('dynamic-signed', 8);
    // One group for each gap. The decay term makes the weights, all alike but one, the momentum.
    const wanted = midpoints.map((middle, gap) => (middle + values[gap]) / 2);
    const scales = Float32Array.from(wanted, Math.abs);
    const signs = new Float32Array(255 * 2048).map(
      (_, i) => scales[i >> 11] * Math.sign(wanted[i >> 11]),
    );
    const weights = linearWeights(device.tensor(signs));
    const optimizer = createOptimizer('lpmm-sgdm', [weights], { lr: 0, weightDecay: 1 });
    optimizer.step([device.tensor(signs.map((value, i) => (i % 2048 === 0 ? 1 - value : 0)))]);
    const codes = await stateOf(optimizer, 'm').read();
    for (let gap = 0; gap < 255; gap++) {
      expectBetween(mean(codes.subarray(gap * 2048 + 1, (gap + 1) * 2048)) - gap, 0.21, 0.29);
    }
  });

  it.each([
    ['nearest', 0, 0],
    ['stochastic', 99, 101],
  ] as const)('adds up tenths of a spacing if %s', async (rounding, low, high) => {
    const weights = linearWeights(device.tensor(new Float32Array(2048).fill(1, 0, 1)));
    const optimizer = createOptimizer('lpmm-sgdm', [weights], {
      lr: 0.1 / 2047,
      beta1: 0,
      rounding,
    });
    const grad = device.tensor(new Float32Array(2048).fill(1, 1));
    for (let step = 0; step < 1000; step++) optimizer.step([grad]);
    const before = weightsOf(weights);
    expectBetween(-2047 * mean((await before.read()).subarray(1)), low, high);
    optimizer.step([grad]);
    const { meanChange, lostShare } = await measureUnderflow(
      weights,
      before,
      compute(lazy(grad).mul(-0.1 / 2047)),
    );
    expect(lostShare).toBe(1);
    expectBetween(meanChange, low / 1300, high / 800);
  });
});

describe('a noisy quadratic', () => {
  const [size, batches] = [2048, 2048];
  const [start, best] = [1, 2].map((seed) => normalValues(size, { seed }));
  const noise = normalValues(size * batches, { seed: 3 }, 0.1);

  /** The mean squared distance over the last quarter of the steps. */
  async function error(microbatches: number, options: OptimizerOptions): Promise<number> {
    const total = await evaluate(device, () => {
      const [target, weights] = [
        device.tensor(best),
        storeWeights('lpmm-sgdm', device.tensor(start, [1, size]), options),
      ];
      const optimizer = createOptimizer('lpmm-sgdm', [weights], options);
      let sum = device.zeros([size]);
      for (let batch = 0; batch < batches; batch++) {
        sum = device.scope(() => {
          const offset = lazy(weightsOf(weights)).sub(target);
          optimizer.addGradient(
            weights,
            compute(offset.add(device.tensor(noise.subarray(batch * size, (batch + 1) * size)))),
          );
          const next = batch < 0.75 * batches ? sum : compute(offset.square().add(sum));
          if ((batch + 1) % microbatches === 0) optimizer.step();
          return next;
        });
      }
      optimizer.dispose();
      return sum;
    });
    return mean(total) / (batches / 4);
  }

  const rounded = (bits: number, microbatches = 1, rounding: Rounding = 'stochastic') =>
    error(microbatches, { bits, rounding });

  it('is solved nearly as well at 12 bits as in f32', async () => {
    expect(await rounded(12)).toBeLessThan(1.6 * (await error(1, { quantize: false })));
    expect(await rounded(12, 8)).toBeLessThan(1.3 * (await error(8, { quantize: false })));
  });

  it('is solved worse with nearest rounding', async () => {
    expect(await rounded(12, 1, 'nearest')).toBeGreaterThan(1.5 * (await rounded(12)));
    expect(await rounded(8, 1, 'nearest')).toBeGreaterThan(100 * (await rounded(8)));
  });

  it('gains from microbatches at 8 bits, and stays within the bound', async () => {
    const [single, eight] = [await rounded(8), await rounded(8, 8)];
    expect(eight).toBeLessThan(0.95 * single);
    const variances = {
      sampling: 0.01 * size,
      gradient: 0,
      momentum: 0,
      weights: (size * (4 / 127) ** 2) / 4,
    };
    const run = { smoothness: 1, squaredDistance: 2 * size, lr: 1e-3, beta: 0.9, variances };
    const bounds = [1, 8].map((microbatches) =>
      convergenceBound({ ...run, microbatches, steps: batches / microbatches }),
    );
    expect((size * eight) / 2).toBeLessThan(bounds[1]);
    expect(bounds[1]).toBeLessThan(bounds[0]);
  });
});

it('holds 2^20 weights in 3,676,160 bytes, and no more during a step', () => {
  const grad = device.zeros([1024, 1024]);
  const before = device.memory().liveBytes;
  const weights = storeWeights('lpmm-sgdm', grad);
  const optimizer = createOptimizer('lpmm-sgdm', [weights]);
  const { allocations } = device.memory();
  optimizer.addGradient(weights, grad);
  optimizer.step([grad]);
  expect(storedBytes(weights) + optimizer.stateBytes).toBe(3_676_160);
  expect(device.memory()).toMatchObject({ liveBytes: before + 3_676_160, allocations });
});

it('keeps the weights of a group whose gradient is not finite, and says so', async () => {
  const weights = storeWeights(
    'lpmm-adamw',
    device.tensor(normalValues(4096, { seed: 1 }), [2, 2048]),
  ) as LinearWeights;
  const optimizer = createOptimizer('lpmm-adamw', { layer: weights }, { lr: 0.1 });
  const before = await weightsOf(weights).read();
  optimizer.step([device.tensor(new Float32Array(4096).fill(1).fill(NaN, 5, 6), [2, 2048])]);
  const after = await weightsOf(weights).read();
  expect(after.subarray(0, 2048)).toEqual(before.subarray(0, 2048));
  expect(mean(after.subarray(2048), (w, i) => w - before[2048 + i])).toBeCloseTo(-0.1, 2);
  await expect(optimizer.check()).rejects.toThrow('a gradient of layer was not finite');
  await optimizer.check();
});
