import { runConformance } from '@lowbit/conformance';
import { cast, Device, matmul, type SignedCodeType, uniformValues } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { hasAdapter, openTestDevice } from './adapter.ts';

async function expectConformance(device: Device, filter?: RegExp): Promise<void> {
  const { results, passed } = await runConformance(device, { filter });
  expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
  expect(passed).toBeGreaterThan(20);
}

describe.skipIf(!hasAdapter)('webgpu within the default limits', () => {
  let device: Device;
  beforeAll(async () => void (device = await openTestDevice()));
  afterAll(() => device.close());

  test('conforms', () => expectConformance(device));

  test('conforms without dot4I8Packed, in every kernel that uses it', async () => {
    const emulating = await openTestDevice({ emulateDot: true });
    const filter = /^(peak i8|gemm (1x(19|13|2|5)|2|128)x\S+ a=i|attention i8\S* .*dim=(32|129)\/)/;
    await expectConformance(emulating, filter).finally(() => emulating.close());
  });

  test.each<[SignedCodeType, number, number, number, boolean]>([
    ['i1', 20, 24, 256, false],
    ['i1', 3, 40, 5000, true],
    ['i8', 1409, 1412, 16, false],
  ])('multiplies %s %i x %i x %i as the reference does', async (dtype, m, n, k, transposeB) => {
    const span = dtype === 'i1' ? 2 : 256;
    const product = async (on: Device) => {
      const codes = (shape: number[], stream: number) => {
        const values = uniformValues(shape[0] * shape[1], { seed: 1, stream });
        return on.tensor(
          values.map((u) => Math.floor(u * span) - span / 2),
          shape,
          dtype,
        );
      };
      const b = codes(transposeB ? [k, n] : [n, k], 1);
      return matmul(codes([m, k], 0), b, { transposeB, result: 'i32' }).readBytes();
    };
    const oracle = await Device.open(reference);
    expect(Buffer.compare(await product(device), await product(oracle))).toBe(0);
  });

  test('fills the largest tensor to its last element', async () => {
    const values = new Float32Array(device.info.maxTensorBytes / 4).fill(1.5);
    const halves = await cast(device.tensor(values), 'bf16').readBytes();
    expect(new Uint16Array(halves.buffer).every((bits) => bits === 0x3fc0)).toBe(true);
  });

  test('splits a dispatch of more than 65,535 workgroups', async () => {
    const batch = 65_540;
    const values = Float32Array.from({ length: batch }, (_, i) => i % 1000);
    const x = device.tensor(values, [batch, 1, 1]);
    const squares = await matmul(x, x).read();
    expect(values.findIndex((value, i) => squares[i] !== value * value)).toBe(-1);
  });
});
