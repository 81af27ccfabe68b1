import { compute, dequantize, lazy, matmul, quantize, type Tensor } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { dryRun, trainingBitOps } from '../src/ampa/allocation.ts';
import { activationCodes } from '../src/ampa/index.ts';
import { compact } from '../src/codes.ts';
import {
  ampa,
  type AmpaOptions,
  ampaReductionRange,
  ampaReport,
  endStep,
  QuantizedConv,
  QuantizedLinear,
} from '../src/index.ts';
import { expectBetween, expectNear, matrix, normal, range, read, sum } from './support.ts';

const device = await testDevice();
const resNet20 = range(18).map((layer) => (layer === 6 || layer === 12 ? 1_179_648 : 2_359_296));
const symmetric = (x: Tensor, bits: number) =>
  quantize(x, { kind: 'symmetric', bits, per: 'tensor' });
const errorOf = (x: Tensor, bits: number) => compute(lazy(dequantize(symmetric(x, bits))).sub(x));
const norm1 = async (x: Tensor) => sum(await read(lazy(x).abs()));

it('matches the worked example', async () => {
  const x = matrix(device, [
    [0, 0.52, 1.27],
    [1.5, 0.9, 0.2],
  ]);
  const w = matrix(device, [
    [0.7, -0.33, 0.12],
    [0.06, 0.48, -0.21],
  ]);
  const dy = matrix(device, [
    [0.14, -0.046],
    [0.032, 0.086],
  ]);
  expect(await read(lazy(activationCodes(x, 4).codes).add(8))).toEqual([0, 5, 13, 15, 9, 2]);
  // The example rounds the gradient to nearest, as some of the seeds do.
  const matches: number[][] = [];
  for (const seed of range(20)) {
    const layer = new QuantizedLinear(ampa({ steps: 1 }), { seed });
    layer.forward(x, w);
    const { dx } = layer.backward(dy);
    const scores = await Promise.all(Object.values(layer.state.tensors).map(read));
    if (Math.abs((await norm1(dx)) / 6 - 0.042333) < 1e-6) matches.push(scores.flat());
  }
  await expectNear(device.tensor(matches[0]), [1.88e-3, 3.528e-4, 3.439e-4], 1e-7);
});

it('counts the bit operations and savings that the paper does', () => {
  expect(trainingBitOps(sum(resNet20), { w: 8, x: 8, g: 8 })).toBe(7_700_742_144);
  const [least, most] = ampaReductionRange(resNet20, { steps: 100 });
  expect([least, most].map((ratio) => (100 * ratio).toFixed(2))).toEqual(['35.12', '54.40']);
  const ratios = [0, 1, 3, 5, Infinity].map((patience) =>
    dryRun(range(20).fill(1), { steps: 100, patience }, (layer) => -layer),
  );
  expect(ratios.map((ratio) => (100 * ratio).toFixed(2))).toEqual([
    '27.68',
    '35.93',
    '46.30',
    '52.05',
    '62.71',
  ]);
  expect(ampaReductionRange([1], { steps: 9, ladder: [6] })).toEqual([0.4375, 0.4375]);
});

it('has a quarter of the error for two more bits, and scores that bound the effect', async () => {
  const [w, g, x, dw] = range(4).map((seed) => normal(device, [128, 128], seed));
  const [four, six, eight] = await Promise.all([4, 6, 8].map((bits) => norm1(errorOf(w, bits))));
  expectBetween(four / six, 4.2, 4.7);
  expectBetween(six / eight, 3.9, 4.3);
  const effect = async (change: Tensor) => Math.abs(sum(await read(lazy(dw).mul(change))));
  expect(await effect(errorOf(w, 4))).toBeLessThan((await norm1(dw)) * four);
  const ofGradient = matmul(errorOf(g, 4), x, { transposeA: true, transposeB: true });
  expect(await effect(ofGradient)).toBeLessThan(
    (await norm1(dw)) * (await norm1(errorOf(g, 4))) * (await norm1(x)),
  );
});

it.each([4, 6, 8])('packs %i bits without loss', async (bits) => {
  const quantized = symmetric(normal(device, [1, 101], 1), bits);
  const { codes } = compact(quantized, bits);
  expect(codes.byteLength).toBe(Math.ceil((101 * bits) / 8));
  expect(await read(codes)).toEqual(await read(quantized.codes));
});

/** Four linear layers whose tensors grow with their index, and a convolution with the smallest. */
async function train(options: Partial<AmpaOptions>, steps: number, poison = 1) {
  const recipe = ampa({ steps: 40, percent: { w: 25, x: 25, g: 25 }, ...options });
  const layers = [...range(4).map(() => new QuantizedLinear(recipe)), new QuantizedConv(recipe)];
  for (const step of range(steps)) {
    for (const [index, layer] of layers.entries()) {
      const size = layer.convolution ? 0.01 * poison : 3 ** index;
      const part = normal(device, layer.convolution ? [8, 1, 8] : [8, 8], step, () => size);
      layer.forward(part, part);
      layer.backward(part, { dx: false });
    }
    await endStep(layers);
  }
  return ampaReport(layers);
}

it('promotes the most sensitive layer of each pool after each interval', async () => {
  const weightBits = async (options: Partial<AmpaOptions>, steps: number) =>
    (await train(options, steps)).widths.map(({ w }) => w);
  expect(await weightBits({}, 1)).toEqual([4, 4, 4, 4, 4]);
  expect(await weightBits({}, 3)).toEqual([4, 4, 4, 6, 4]);
  expect(await weightBits({ patience: 0 }, 8)).toEqual([4, 4, 8, 8, 6]);
  expect(await weightBits({ ladder: [4, 8] }, 4)).toEqual([4, 4, 4, 8, 4]);
  expect(await weightBits({ blockSize: 2, score: 'error' }, 4)).toEqual([4, 4, 6, 6, 4]);
  expect(await weightBits({ stepsPerEpoch: 4 }, 3)).toEqual([4, 4, 4, 4, 4]);
  expect(sum(await weightBits({ score: 'distribution' }, 2))).toBe(22);
});

it('promotes a small pool at the same rate as a large one', () => {
  // Of 20 intervals, a lone layer's gradients climb after 4 and 7, its inputs after 5 and 10, and
  // its weights after 10.
  const bitOps = 4 * 48 + 64 + 2 * 84 + 3 * 104 + 10 * 160;
  for (const saved of ampaReductionRange([1], { steps: 100 }))
    expect(saved).toBeCloseTo(1 - bitOps / (20 * 192), 12);
  expect(ampaReductionRange([1], { steps: 100, percent: { w: 0, x: 0, g: 0 } })[0]).toBe(0.75);
});

it('reports costs, and how well the scores rank', async () => {
  expect(await train({ audit: true }, 2)).toMatchObject({
    reductionRatio: 0.75,
    meanWeightBits: 4.4,
    inferenceBitOps: 64 * (4 * 16 + 36),
    overlap: { w: 1, x: 1 },
  });
});

it('refuses to rank a non-finite score', async () => {
  await expect(train({}, 2, NaN)).rejects.toThrow(/not finite/);
});
