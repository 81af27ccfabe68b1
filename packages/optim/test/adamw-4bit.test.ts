import { normalValues, uniformValues } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { codeMaps, createOptimizer, normalizedError, scalarCodec } from '../src/index.ts';
import {
  codesOf,
  expectBetween,
  expectNear,
  holding,
  mean,
  roundTrip,
  stateOf,
} from './helpers.ts';

const device = await testDevice();
const signed = (block: number, bits = 4) =>
  scalarCodec({ map: codeMaps.dynamic(bits, true), per: { block } });
const withZero = scalarCodec({ map: codeMaps.dynamic(4, false) });
const linear = scalarCodec({ map: codeMaps.linearNonzero(4) });
const rank1 = scalarCodec({ map: codeMaps.linearNonzero(4), per: 'rank1' });

describe('the worked example', () => {
  it('stores m', async () => {
    const m = [0.5, -1, 0.02, -0.001];
    const optimizer = holding(device, 'adamw-4bit', m);
    expect([...(await stateOf(optimizer, 'm').readBytes())]).toEqual([0x0c, 0x79]);
    expectNear(await stateOf(optimizer, 'mScales').read(), [1]);
    expectNear(await roundTrip(device, signed(128), m), [0.4375, -0.8875, 0.0325, 0]);
  });

  it('stores v', async () => {
    const v = [4, 1, 0.01, 0.5, 2, 0.25];
    const optimizer = holding(device, 'adamw-4bit', v.map(Math.sqrt), [2, 3]);
    expect([...(await stateOf(optimizer, 'v').readBytes())]).toEqual([0x7f, 0x30, 0xff]);
    expectNear(await stateOf(optimizer, 'vScales').read(), [4, 2, 4, 2, 0.25]);
    expectNear(await roundTrip(device, rank1, v, [2, 3]), [4, 1, 0.015625, 0.5, 2, 0.25]);
  });
});

describe('quantizers', () => {
  const normal = normalValues(2 ** 20, { seed: 1 });

  it('have the published maps', () => {
    expectNear(codeMaps.dynamicNonzero(4).slice(0, 3), [0.00325, 0.00325, 0.00775]);
    const wide = codeMaps.dynamic(8, true);
    expectNear([wide[0], wide[127], wide[128], wide[255]], [-0.99296875, 0, 5.5e-7, 1]);
  });

  it('lose the expected share of normal values', async () => {
    const error = async (block: number, bits?: number) =>
      normalizedError(normal, await roundTrip(device, signed(block, bits), normal));
    expectBetween(await error(128), 0.14, 0.155);
    expectBetween(await error(2048), 0.17, 0.185);
    expect(await error(256, 8)).toBeLessThan(0.0115);
  });

  it('suffer less from an outlier column in small blocks', async () => {
    const x = normal.map((value, i) => (i % 1024 === 0 ? 100 * value : value));
    const others = (values: Float32Array) => values.filter((_, i) => i % 1024 !== 0);
    const error = async (block: number) =>
      normalizedError(others(x), others(await roundTrip(device, signed(block), x)));
    expect(await error(128)).toBeLessThan(0.5 * (await error(2048)));
  });

  it('keep a wide second moment off zero with the linear map, and closer by rank 1', async () => {
    const [a, b] = [2, 3].map((seed) => normalValues(1024, { seed }, 2).map(Math.exp));
    const v = uniformValues(2 ** 20, { seed: 4 }).map(
      (u, i) => a[i >> 10] * b[i & 1023] * (0.5 + u),
    );
    const [dynamic, blocks, margins] = await Promise.all(
      [withZero, linear, rank1].map((codec) => roundTrip(device, codec, v, [1024, 1024])),
    );
    expect(mean(dynamic, (value) => Number(value === 0))).toBeGreaterThan(0.1);
    expect(blocks.every((value, i) => Math.sqrt(v[i] / value) <= 1.23)).toBe(true);
    expect(normalizedError(v, margins)).toBeLessThan(0.5 * normalizedError(v, blocks));
  });

  it('round at random without bias', async () => {
    const codec = scalarCodec({ map: codeMaps.nf4(), per: 'tensor', rounding: 'stochastic' });
    const decoded = await roundTrip(
      device,
      codec,
      new Float32Array(2 ** 16).fill(0.3).fill(1, 0, 1),
    );
    expect(new Set(decoded).size).toBe(3);
    expect(mean(decoded)).toBeCloseTo(0.3, 3);
  });

  it('give the fused step’s result when composed', async () => {
    const shape = [3, 41, 50];
    const results = [{}, { m: signed(128), v: rank1 }].map((codecs) => {
      const weights = device.zeros(shape);
      const optimizer = createOptimizer('adamw-4bit', [weights], { codecs });
      for (const seed of [1, 2, 3])
        optimizer.step([device.tensor(normalValues(weights.length, { seed }), shape)]);
      return codesOf(weights);
    });
    expect(normalizedError(await results[0], await results[1])).toBeLessThan(2e-3);
  });
});
