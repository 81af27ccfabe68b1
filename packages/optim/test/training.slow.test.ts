import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { codeMaps, scalarCodec } from '../src/index.ts';
import { toyScore } from './helpers.ts';

const device = await testDevice();
const dynamic = (bits: number, signed: boolean, block: number) =>
  scalarCodec({ map: codeMaps.dynamic(bits, signed), per: { block } });
const linear = (signed: boolean) =>
  scalarCodec({ map: codeMaps.linear(8, signed), per: { block: 32 } });

describe('4-bit state, on inputs that span two decades', () => {
  it.each([
    ['adamw-f32', 1.025],
    ['adamw-8bit', 1.025],
    ['adamw-4bit', 1.025],
    ['adamw-4bit-factor', 1.025],
    ['adamw-4bit-block', 1.05],
  ] as const)('%s scores below %f', async (name, limit) => {
    expect(await toyScore(device, name, 2)).toBeLessThan(limit);
  });

  it('diverges if v can be stored as zero', async () => {
    expect(
      await toyScore(device, 'adamw-4bit', 2, {
        codecs: { m: dynamic(4, true, 128), v: dynamic(4, false, 128) },
      }),
    ).toBeGreaterThan(10);
  });

  it('with 4-bit SGDM ends close to f32', async () => {
    const exact = await toyScore(device, 'sgdm-f32', 0);
    expect(exact).toBeLessThan(1.1);
    expect(await toyScore(device, 'sgdm-4bit', 0)).toBeLessThan(exact + 0.01);
  });
});

it('Flash trains, where a linear variance diverges', async () => {
  expect(await toyScore(device, 'flash-adamw', 1)).toBeLessThan(1.025);
  expect(
    await toyScore(device, 'flash-adamw', 1, { codecs: { m: linear(true), v: linear(false) } }),
  ).toBeGreaterThan(10);
  expect(await toyScore(device, 'flash-adamw', 2, { varianceFloor: true })).toBeLessThan(1.025);
});

describe('polar state', () => {
  it.each([
    [2, 0, 1.03],
    [1.5, 0, 1.03],
    [2, 1, 1.06],
    [1.5, 1, 1.06],
    [2, 2, 1.12],
  ])('%f-bit AdamW over %i decades scores below %f', async (bits, decades, limit) => {
    expect(await toyScore(device, 'polar-adamw', decades, { bits })).toBeLessThan(limit);
  });

  it.each([0, 1, 2])('diverges in one dimension over %i decades', async (decades) => {
    const codecs = { m: dynamic(2, true, 64), v: dynamic(2, false, 64) };
    expect(await toyScore(device, 'polar-adamw', decades, { codecs, alpha: 1 })).toBeGreaterThan(
      100,
    );
  });

  it.each([2, 1.5])('%f-bit Adafactor copes with two decades', async (bits) => {
    expect(await toyScore(device, 'polar-adafactor', 2, { bits })).toBeLessThan(1.02);
  });
});

describe('SMMF', () => {
  it.each([0, 1])('matches AdamW over %i decades', async (decades) => {
    const score = await toyScore(device, 'smmf', decades, { decayRate: -0.8 });
    expect(score).toBeLessThan(1.03);
    expect(Math.abs(score - (await toyScore(device, 'adamw-f32', decades)))).toBeLessThan(0.005);
  });

  it('needs the native shape over two decades', async () => {
    expect(
      await toyScore(device, 'smmf', 2, { decayRate: -0.8, matrixShape: 'native' }),
    ).toBeLessThan(1.02);
    expect(await toyScore(device, 'smmf', 2, { decayRate: -0.8 })).toBeGreaterThan(1.5);
  });
});

it('LPMM trains with AdamW', async () => {
  expect(await toyScore(device, 'lpmm-adamw', 1)).toBeLessThan(1.03);
});
