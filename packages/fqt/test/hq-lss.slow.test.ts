import {
  compute,
  concat,
  hadamard,
  lazy,
  matmul,
  reduce,
  slice,
  type Tensor,
  uniform,
} from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { filled } from '../src/codes.ts';
import { gradientModes, powerOfTwoProbabilities, splitBits } from '../src/hq-lss/gradient.ts';
import { initialStep } from '../src/hq-lss/hadamard-quantizer.ts';
import {
  endStep,
  hqLss,
  lsqAblation,
  measureGradients,
  QuantizedBatchProduct,
  QuantizedLinear,
  type StepContext,
} from '../src/index.ts';
import { ontoGrid } from '../src/learned-step.ts';
import { cappedProbabilities } from '../src/sampling.ts';
import {
  expectBetween,
  expectNear,
  firstStep,
  matrix,
  noiseOf,
  normal,
  range,
  read,
  relativeError,
  roundingVariances,
  sum,
  unevenRows,
} from './support.ts';

const device = await testDevice();
const transposed = { transposeA: true, transposeB: true };
const withOutliers = normal(device, [128, 256], 1, (_, col) => (col % 32 === 0 ? 30 : 1));
const weights = normal(device, [128, 256], 2);
const varianceOf = (scores: number[], probabilities: number[]) =>
  sum(scores.map((score, i) => (score > 0 ? (1 / probabilities[i] - 1) * score ** 2 : 0)));

it('matches the worked example', async () => {
  const [x, w] = [
    [9, 1, -1, 0.6],
    [0.5, -0.25, 0.75, 1],
  ].map((row) => matrix(device, [row]));
  const bytes = (part: Tensor, step: number) =>
    ontoGrid(
      hadamard(part),
      { step: device.tensor([step]), low: -7, high: 7 },
      4,
    ).codes.readBytes();
  expect([...(await bytes(x, 1)), ...(await bytes(w, 0.25))]).toEqual([0x35, 0x55, 0x14, 0x2d]);
  for (const [block, y] of [
    [4, 4.5],
    [1, 3.5],
  ]) {
    const layer = new QuantizedLinear(hqLss({ block, coldSteps: 0 }));
    layer.build(w);
    layer.state.tensors.xStep.write([1]);
    layer.state.tensors.wStep.write([0.25]);
    expect(await read(layer.forward(x, w))).toEqual([y]);
  }
  const { step, upper, lower } = splitBits(device.tensor([9.8, -3.33, 0.25, 0], [1, 1, 4]), 0.6);
  await expectNear(step, [0.1]);
  expect([await read(upper), await read(lower)]).toEqual([
    [7, -2, 0, 0],
    [0, -5, 3, 0],
  ]);
  const scores = [12, 4, 3, 2, 1, 0];
  const capped = cappedProbabilities(matrix(device, [scores]), 3);
  await expectNear(capped, [1, 0.8, 0.6, 0.4, 0.2, 0]);
  const powers = await read(powerOfTwoProbabilities(capped, device.zeros([1, 6]), 4));
  expect(powers).toEqual([1, 1, 1, 0.5, 0.25, 0]);
  expect(varianceOf(scores, powers)).toBe(7);
  expect(
    sum(await read(powerOfTwoProbabilities(capped, device.zeros([1, 6]), 3))),
  ).toBeLessThanOrEqual(3);
});

it('tames outliers with blocks of 32, and finds such a size itself', async () => {
  const errorOf = (layer: QuantizedLinear) =>
    relativeError(layer.forward(withOutliers, weights), matmul(withOutliers, weights));
  expect(await errorOf(new QuantizedLinear(hqLss({ block: 1 })))).toBeGreaterThan(0.7);
  expect(await errorOf(new QuantizedLinear(hqLss()))).toBeLessThan(0.3);
  const searching = new QuantizedLinear(hqLss({ block: 1, searchAt: [0] }));
  await errorOf(searching);
  await endStep([searching]);
  expect(searching.state.values.block).toBeGreaterThanOrEqual(16);
  expect(await errorOf(searching)).toBeLessThan(0.3);
  expect(await errorOf(new QuantizedLinear(lsqAblation({ per: 'token' })))).toBeGreaterThan(0.7);
  expect(await errorOf(new QuantizedLinear(lsqAblation({ per: 'channel' })))).toBeLessThan(0.3);
  expect(await errorOf(new QuantizedLinear(lsqAblation({ floatShare: 0.03 })))).toBeLessThan(0.3);
});

it('splits within one lower step, and samples with the variance of the formula', async () => {
  const g = unevenRows(device, [128, 32], 1).reshape([1, 128, 32]);
  const x = compute(
    lazy(normal(device, [1, 128, 32], 2))
      .mul(2)
      .clamp(-7, 7),
    'i4',
  );
  const { step, upper, lower } = splitBits(g, uniform({ seed: 0 }));
  const planes = [upper.mul(14).mul(step), lower.mul(step)].map((plane) => compute(plane));
  const joined = compute(lazy(planes[0]).add(planes[1]));
  expect(Math.max(...(await read(lazy(joined).sub(g).abs().div(step))))).toBeLessThan(1);

  const norms = (part: Tensor) => lazy(reduce('sum', lazy(part).square(), [2])).sqrt();
  const scoreTensor = concat(
    planes.map((plane) => compute(norms(plane).mul(norms(x)))),
    1,
  ).reshape([1, 256]);
  const [scores, capped] = [await read(scoreTensor), cappedProbabilities(scoreTensor, 128)];
  const powers = await read(powerOfTwoProbabilities(capped, device.zeros([1, 256]), 160));
  const optimal = varianceOf(scores, await read(capped));
  expect(
    optimal /
      varianceOf(
        scores,
        scores.map(() => 0.5),
      ),
  ).toBeLessThan(0.25);
  expect(varianceOf(scores, powers)).toBeLessThan(optimal);

  const [kept, one] = [device.zeros([1, 1, 1]), filled(device, [1, 1, 1], 1)];
  const contextOf = (seed: number) =>
    ({ random: (use: number) => ({ seed: use && seed, stream: use }) }) as StepContext;
  const draw = (seed: number) => gradientModes.sample(g, contextOf(seed), kept).timesInputs(x, one);
  const noise = await noiseOf(draw, matmul(joined, compute(x), transposed), 2000);
  expectBetween(noise.variance / varianceOf(scores, powers), 0.95, 1.05);
  expect(2000 * noise.squaredBias).toBeLessThan(4 * noise.variance);
  await expectNear(kept, [sum(powers)], 1);

  const rowSquares = await read(norms(x).square());
  const throughInputs = async (steps: number) =>
    sum(
      (await roundingVariances(g, lazy(step).mul(steps))).map(
        (value, i) => value * rowSquares[i >> 5],
      ),
    );
  expect(noise.variance + (await throughInputs(1))).toBeLessThan(await throughInputs(14));
});

/** The straight-through gradients, written out for blocks of 32. */
function straightThrough(x: Tensor, w: Tensor, dy: Tensor) {
  const [input, weight] = [x, w].map((part) => {
    const turned = hadamard(part, { block: 32 });
    const step = initialStep(turned, [0, 1]);
    const scaled = lazy(turned).div(step);
    const [codes, inside] = [scaled.clamp(-7, 7).round(), scaled.abs().lessEqual(7)];
    return { values: compute(codes.mul(step)), inside, slope: codes.sub(inside.mul(scaled)) };
  });
  const [ofInput, ofWeight] = [
    matmul(dy, weight.values, { transposeB: true }),
    matmul(dy, input.values, transposed),
  ];
  return {
    dx: hadamard(compute(input.inside.mul(ofInput)), { block: 32 }),
    dw: hadamard(compute(weight.inside.mul(ofWeight)), { block: 32 }),
    ofStep: lazy(reduce('sum', weight.slope.mul(ofWeight))).div(Math.sqrt(7 * w.length)),
  };
}

const operands = {
  x: normal(device, [24, 64], 1),
  w: normal(device, [20, 64], 2),
  dy: unevenRows(device, [24, 20], 3),
};

it.each(['sample', 'nonzero', 'minmax', 'luq'] as const)(
  '%s has the straight-through gradients as its mean',
  async (gradient) => {
    const reference = straightThrough(operands.x, operands.w, operands.dy);
    const noise = await measureGradients(
      (seed) => firstStep(hqLss({ gradient }), operands, seed),
      reference,
      200,
    );
    for (const { squaredBias, variance } of [noise.dx, noise.dw])
      expect(200 * squaredBias).toBeLessThan(2 * variance);
  },
);

it('learns its steps once the cold start is over', async () => {
  const { x, w } = operands;
  const dy = compute(lazy(normal(device, [24, 20], 3)).sign());
  const layer = new QuantizedLinear(hqLss({ gradient: 'nonzero', coldSteps: 1 }));
  const { ofStep } = straightThrough(x, w, dy);
  for (const step of range(2)) {
    layer.forward(x, w);
    layer.backward(dy);
    await expectNear(lazy(layer.state.tensors['wStep.mean']).div(ofStep), [step * 0.1], 0.003);
  }
});

it('gives each matrix of a batch its own steps and samples', async () => {
  const stacked = (part: Tensor) =>
    concat([part, compute(lazy(part).mul(64))], 0).reshape([2, ...part.shape]);
  const [q, k, dy] = [operands.x, operands.w, operands.dy].map(stacked);
  const step = (seed: number) => {
    const layer = new QuantizedBatchProduct(hqLss(), { seed });
    return { layer, y: layer.forward(q, k), ...layer.backward(dy) };
  };
  const expected = straightThrough(operands.x, operands.w, operands.dy);
  for (const entry of range(2)) {
    const own = (result: Tensor) =>
      compute(lazy(slice(result, 0, entry, entry + 1)).div(4096 ** entry)).reshape(
        result.shape.slice(1),
      );
    expect(await relativeError(own(step(0).y), firstStep(hqLss(), operands).y)).toBeLessThan(1e-6);
    const draw = (seed: number) => {
      const { dx, dw } = step(seed);
      return { dx: own(dx), dw: own(dw) };
    };
    const noise = await measureGradients(draw, expected, 50);
    for (const { squaredBias, variance } of [noise.dx, noise.dw])
      expect(50 * squaredBias).toBeLessThan(2 * variance);
  }
  expect(step(0).layer.forward(q, slice(k, 1, 0, 7)).shape).toEqual([2, 24, 7]);
});
