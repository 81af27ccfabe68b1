import { normalValues, polarCodebook, uniformValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  angleError,
  codeMaps,
  createOptimizer,
  normalizedError,
  scalarCodec,
  vectorCodec,
} from '../src/index.ts';
import { distanceBound, rotationDecode, rotationEncode } from '../src/methods/polar-2d/analysis.ts';
import { codesOf, expectBetween, expectNear, holding, roundTrip, stateOf } from './helpers.ts';

const device = await testDevice();

function pointsOf(kind: 'signed' | 'unsigned', bits: number): number[][] {
  const flat = polarCodebook(kind, bits === 2 ? 4 : 3);
  return Array.from({ length: flat.length / 2 }, (_, code) => [flat[2 * code], flat[2 * code + 1]]);
}

const polar = (kind: 'signed' | 'unsigned', bits: number) =>
  vectorCodec({ codebook: pointsOf(kind, bits) });
const dynamic = (signed: boolean) =>
  scalarCodec({ map: codeMaps.dynamic(2, signed), per: { block: 64 } });

describe('the worked example', () => {
  const signed = [3, 4, -1, 0.2, 0.1, -0.6, 0, 0];
  const unsigned = [3, 4, 1, 0.2, 0.1, 2.5, 0, 0];

  it.each([
    [2, [0x49, 0x06], [1.873833, 1.873833, -0.7, 0, 0, -0.7, 0.7, 0]],
    [1.5, [0xa1, 0x01], [1.414214, 1.414214, -2, 0, 0, -2, 2, 0]],
  ])('stores m in %f bits', async (bits, bytes, decoded) => {
    const optimizer = holding(device, 'polar-adamw', signed, [8], { bits });
    expect((await codesOf(stateOf(optimizer, 'm'))).slice(0, 3)).toEqual([...bytes, 0]);
    expectNear(await stateOf(optimizer, 'mMaxima').read(), [5]);
    expectNear(await roundTrip(device, polar('signed', bits), signed), decoded);
  });

  it.each([
    [2, [13, 10]],
    [1.5, [6, 1]],
  ])('stores v in %f bits', async (bits, bytes) => {
    const optimizer = holding(device, 'polar-adamw', unsigned.map(Math.sqrt), [8], { bits });
    expect((await codesOf(stateOf(optimizer, 'v'))).slice(0, 2)).toEqual(bytes);
  });

  it('decodes v', async () => {
    expectNear(
      await roundTrip(device, polar('unsigned', 2), unsigned),
      [3.535534, 3.535534, 0.92388, 0.382683, 0.414551, 2.617374, 0.92388, 0.382683],
    );
  });
});

describe('codebooks', () => {
  const x = normalValues(2 ** 18, { seed: 1 });

  it.each([
    [2, 0.39, 22.6],
    [1.5, 0.52, 31.3],
  ])('of %f bits have the paper’s errors', async (bits, error, angle) => {
    const decoded = await roundTrip(device, polar('signed', bits), x);
    expectBetween(normalizedError(x, decoded), error - 0.01, error + 0.01);
    expectBetween(angleError(x, decoded), angle - 0.5, angle + 0.5);
  });

  it('beat one dimension at 2 bits', async () => {
    const [pairs, singles] = [
      await roundTrip(device, polar('signed', 2), x),
      await roundTrip(device, dynamic(true), x),
    ];
    expect(angleError(x, pairs)).toBeLessThan(angleError(x, singles) - 1);
    expect(normalizedError(x, pairs, 2)).toBeLessThan(normalizedError(x, singles, 2) - 0.1);
  });

  it('keep v away from zero', () => {
    expect(
      Math.min(...[2, 1.5].flatMap((bits) => pointsOf('unsigned', bits).flat())),
    ).toBeGreaterThan(0.064);
  });

  it('have the one-dimensional baselines', () => {
    expectNear(codeMaps.dynamic(2, true), [-0.55, 0, 0.55, 1]);
    expectNear(codeMaps.power(2, true), [-1, 0, 1 / 9, 1]);
    expectNear(codeMaps.power(2, false), [0, 1 / 9, 4 / 9, 1]);
  });

  it('give the fused step’s result when composed', async () => {
    const [fused, composed] = [{}, { m: polar('signed', 2), v: polar('unsigned', 2) }].map(
      (codecs) => {
        const weights = device.zeros([131, 131]);
        const optimizer = createOptimizer('polar-adamw', [weights], { codecs, safeguards: false });
        for (const seed of [1, 2, 3])
          optimizer.step([device.tensor(normalValues(weights.length, { seed }), weights.shape)]);
        return weights.read();
      },
    );
    expect(normalizedError(await fused, await composed)).toBeLessThan(5e-3);
  });
});

it('exempts vectors and small matrices, from alpha too', async () => {
  const params = [[5000], [63, 64], [64, 64]].map((shape) => device.zeros(shape));
  const optimizer = createOptimizer('polar-adamw', params, { lr: 1 });
  optimizer.step(
    params.map(({ shape, length }) => device.tensor(new Float32Array(length).fill(1), shape)),
  );
  expectNear(
    await Promise.all(params.map(async (weights) => (await weights.read())[0])),
    [-1, -1, -2],
  );
});

describe('the theory', () => {
  const u = uniformValues(2e5, { seed: 1 });

  it('bounds the distance by the angle and the lengths', () => {
    for (let i = 0; i < 1000; i += 2) {
      const [angle, ratio] = [(u[i] * Math.PI) / 2, 3 * u[i + 1]];
      expect(Math.hypot(ratio * Math.cos(angle) - 1, ratio * Math.sin(angle))).toBeLessThanOrEqual(
        distanceBound(angle, ratio),
      );
    }
  });

  it('encodes any point of the disc by a rotation', () => {
    let largest = 0;
    for (let i = 0; i < u.length; i += 2) {
      const [x, y] = [Math.cos, Math.sin].map(
        (part) => 2 * Math.sqrt(u[i]) * part(2 * Math.PI * u[i + 1]),
      );
      const [a, b] = rotationDecode(rotationEncode(x, y));
      largest = Math.max(largest, Math.hypot(a - x, b - y));
    }
    expect(largest).toBeLessThan(0.009);
  });
});
