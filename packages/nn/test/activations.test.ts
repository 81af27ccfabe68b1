import { Rope } from '@lowbit/attention';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const read = async ({ value }: nn.Variable) => [...(await value.read())];
const near = (values: number[]) => values.map((value) => expect.closeTo(value, 5));

it('silu and swiglu follow their formulas, far from zero too', async () => {
  const values = [-200, -2, 0, 0.5, 200];
  const x = device.tensor(values);
  const expected = values.map((value) => value / (1 + Math.exp(-value)));
  expect(await read(nn.silu(x))).toEqual(near(expected));
  const up = device.tensor([1, 2, 3, -4, 0.5]);
  expect(await read(nn.swiglu(x, up))).toEqual(
    near([1, 2, 3, -4, 0.5].map((u, i) => u * expected[i])),
  );
  expect(() => nn.swiglu(x, up.reshape([5, 1]))).toThrow('is [5], but up [5, 1]');
});

it('rmsNorm keeps the mean, adds eps under the root, and leaves a row of zeros', async () => {
  const [x, weight] = [device.tensor([1, 1, 3, -4, 0, 0], [3, 2]), device.tensor([1, 2])];
  const [first, second] = [Math.sqrt(1.5), Math.sqrt(13)];
  expect(await read(nn.rmsNorm(x, weight, { eps: 0.5 }))).toEqual(
    near([1 / first, 2 / first, 3 / second, -8 / second, 0, 0]),
  );
  expect(() => nn.rmsNorm(x, device.tensor([1]))).toThrow('weights [1] cannot take [3, 2]');
});

it('rmsNorm and swiglu take bf16', async () => {
  const x = device.tensor([3, -4], [2], 'bf16');
  expect(await read(nn.rmsNorm(x, x, { eps: 0.5 }))).toEqual(
    near([9, 16].map((y) => y / Math.sqrt(13))),
  );
  expect(await read(nn.swiglu(x, x))).toEqual(
    near([3, -4].map((u) => u ** 2 / (1 + Math.exp(-u)))),
  );
});

it('applyRope rotates each token by its position', async () => {
  const [x, rope] = [
    device.tensor([1, 0, 0, 1], [2, 2]),
    new Rope(device, { dim: 2, positions: 3 }),
  ];
  expect(await read(nn.applyRope(x, rope, 1))).toEqual(
    near([Math.cos(1), Math.sin(1), -Math.sin(2), Math.cos(2)]),
  );
  expect(() => nn.applyRope(x, rope, 2)).toThrow('the rope has 3 positions');
});
