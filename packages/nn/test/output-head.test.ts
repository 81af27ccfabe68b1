import { errorMetrics, normalValues, type Tensor } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
// Three slabs of classes, the last ragged, and a width that is no whole block.
const [rows, classes, width] = [9, 2100, 40];
const labelsOf = (values: number[]) => device.tensor(values, [values.length], 'i32');
const labels = labelsOf([0, 2047, 2048, 2099, -1, 5, 5, -100, 1000]);

/** As in a pretrained model, all rows share a part that is far larger than their own. */
function withCommonRow(count: number, seed: number, std: number): nn.Parameter {
  const common = normalValues(width, { seed, stream: 1 }, 30 * std);
  const values = normalValues(count * width, { seed }, std).map((v, i) => v + common[i % width]);
  return new nn.Parameter(device.tensor(values, [count, width]));
}

const headUnder = (recipe: string, options?: nn.QuantizeLayersOptions) =>
  nn.quantizeLayers(new nn.OutputHead(new nn.Initializer(device)), recipe, options);

async function errorOf(actual: Tensor | undefined, expected: Tensor | undefined) {
  return errorMetrics(await (actual as Tensor).read(), await (expected as Tensor).read())
    .relativeL1;
}

it.each(['f32', 'bf16', 'int4'] as const)('under int8 follows f32, on %s weights', async (type) => {
  const [x, weight] = [withCommonRow(rows, 1, 0.1), withCommonRow(classes, 2, 0.1)];
  if (type === 'bf16') weight.convertTo(type);
  if (type === 'int4') weight.convertTo({ kind: 'affine', bits: 4, per: { block: 8 } });
  const [rounded, exact] = [headUnder('int8'), headUnder('f32')].map((head) =>
    nn.backward(device, () => nn.mul(head.loss(x, weight, labels), 3)),
  );
  expect(await errorOf(rounded.loss, exact.loss)).toBeLessThan(2e-4);
  expect(rounded.gradients.size).toBe(type === 'f32' ? 2 : 1);
  for (const [parameter, gradient] of exact.gradients) {
    const error = await errorOf(rounded.gradients.get(parameter), gradient);
    expect(error).toBeGreaterThan(1e-4);
    expect(error).toBeLessThan(0.03);
  }
});

it('draws new random numbers in each training pass, and resumes them', async () => {
  const [x, weight] = [withCommonRow(rows, 1, 0.1), withCommonRow(classes, 2, 0.1)];
  const [head, resumed] = [headUnder('int8'), headUnder('int8')];
  const next = (of: nn.OutputHead) =>
    nn
      .backward(device, () => of.loss(x, weight, labels))
      .gradients.get(x)
      ?.read();
  const first = await next(head);
  resumed.loadStateDict(await head.stateDict());
  device.scope(() => void head.loss(x, weight, labels));
  const second = await next(head);
  expect(second).not.toEqual(first);
  expect(await next(resumed)).toEqual(second);
});

it('is 0 with no label, and NaN with one that is no class', async () => {
  const weight = new nn.Parameter(device.zeros([3, 2]));
  const lossOf = async (values: number[]) =>
    (
      await headUnder('int8')
        .loss(device.zeros([2, 2]), weight, labelsOf(values))
        .value.read()
    )[0];
  expect([await lossOf([-1, -1]), await lossOf([0, 3])]).toEqual([0, NaN]);
});

it('stays in f32 under the papers’ recipes, and without the ends', () => {
  expect(headUnder('psq', { ends: true }).quantized).toBeUndefined();
  expect(headUnder('int8', { ends: false }).quantized).toBeUndefined();
});
