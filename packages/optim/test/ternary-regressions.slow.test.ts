import { compute, gather, lazy, matmul, normalValues, uniformValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { createOptimizer, integerWeights, weightsOf } from '../src/index.ts';
import { separableBound, smoothBound } from '../src/methods/ternary/analysis.ts';
import { evaluate, mean } from './helpers.ts';

const device = await testDevice();
const unbounded = [-Infinity, Infinity] as const;

describe('the paper’s regressions', () => {
  const [samples, size, steps] = [1024, 128, 2048];

  function task(separable: boolean, seed: number) {
    const draw = (stream: number) => uniformValues(size, { seed, stream });
    const reach = separable ? 1 : 3;
    const lengths = draw(1).map((u) => Math.sqrt((-samples / size) * Math.log1p(-u)));
    // Walsh functions are orthogonal.
    const walsh = (row: number, col: number) =>
      (-1) ** (row & (8 * col + 3)).toString(2).replaceAll('0', '').length;
    const x = separable
      ? new Float32Array(samples * size).map(
          (_, i) => (walsh(i >> 7, i & 127) * lengths[i & 127]) / Math.sqrt(samples),
        )
      : normalValues(samples * size, { seed }, Math.sqrt(1 / size));
    return {
      x,
      best: draw(2).map((u) => reach * (2 * u - 1)),
      start: draw(3).map((u) => Math.floor(u * (2 * reach + 1)) - reach),
      range: separable ? ([-1, 1] as const) : unbounded,
    };
  }

  async function losses(separable: boolean, batch: number, seed: number) {
    const { x, best, start, range } = task(separable, seed);
    const loss = (w: ArrayLike<number>) =>
      mean(
        new Float32Array(samples),
        (_, row) => (size * mean(best, (b, j) => x[row * size + j] * (w[j] - b))) ** 2,
      ) / 2;
    const end = await evaluate(device, () => {
      const [all, target] = [device.tensor(x, [samples, size]), device.tensor(best, [1, size])];
      const curvature = matmul(all, all, { transposeA: true, transposeB: true });
      const weights = integerWeights(device, start, [1, size], { range });
      const optimizer = createOptimizer('ternary', [weights], { seed });
      for (let step = 0; step < steps; step++) {
        device.scope(() => {
          const offset = compute(lazy(weights.levels).sub(target));
          if (batch === samples) return optimizer.step([matmul(offset, curvature)]);
          const picks = uniformValues(batch, { seed, stream: 4, step }).map((u) =>
            Math.floor(u * samples),
          );
          const rows = gather(all, device.tensor(picks, [batch], 'i32'));
          optimizer.step([matmul(matmul(offset, rows), rows, { transposeB: true })]);
        });
      }
      optimizer.dispose();
      return weightsOf(weights);
    });
    return { first: loss(start), last: loss(end), rounded: loss(best.map(Math.round)) };
  }

  it.each([
    ['separable', 0.5],
    ['general', 0.25],
  ])(
    'the %s one improves, more so with large batches',
    async (kind, limit) => {
      const over = async (batch: number) => {
        const runs = [];
        for (let seed = 0; seed < 8; seed++)
          runs.push(await losses(kind === 'separable', batch, seed));
        const [first, last, rounded] = [
          mean(runs.map((r) => r.first)),
          mean(runs.map((r) => r.last)),
          mean(runs.map((r) => r.rounded)),
        ];
        return { first, last, rounded };
      };
      const [full, medium, small] = [await over(samples), await over(256), await over(16)];
      expect(full.last / full.first).toBeLessThan(limit);
      expect(full.last).toBeGreaterThan(2 * full.rounded);
      expect(medium.last).toBeGreaterThan(full.last);
      expect(small.last).toBeGreaterThan(Math.max(medium.last, 1.5 * full.last));
    },
    60_000,
  );

  it.each([0.5, 0.9])('stay within both bounds at beta %f', async (beta) => {
    const best = uniformValues(size, { seed: 1 }).map((u) => 100 * u - 50);
    const weights = integerWeights(device, new Int8Array(size), [size], { range: unbounded });
    const optimizer = createOptimizer('ternary', [weights], { lr: 1, lrDecay: 0, beta1: beta });
    let [total, grad] = [0, best];
    for (let step = 0; step < steps; step++) {
      const levels = await weights.levels.read();
      grad = best.map((b, j) => levels[j] - b);
      total += size * mean(grad, Math.abs);
      device.scope(() => optimizer.step([device.tensor(grad)]));
    }
    const gapOf = (offsets: Float32Array) => (size * mean(offsets, (x) => x * x)) / 2;
    const run = { smoothness: size, beta, steps };
    expect(total / steps).toBeLessThan(smoothBound(run, gapOf(best)));
    expect(gapOf(grad)).toBeLessThan(separableBound(run, size, 0.01));
  });
});
