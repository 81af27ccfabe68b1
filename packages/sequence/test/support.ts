import { type Device, elementCount, errorMetrics, normalValues, type Tensor } from '@lowbit/core';
import { expect } from 'vitest';
import { sqnr, Stamp, type StampOptions } from '../src/index.ts';

export function normal(device: Device, shape: number[], seed: number, deviation = 1): Tensor {
  return device.tensor(normalValues(elementCount(shape), { seed }, deviation), shape);
}

export async function distance(actual: Tensor, expected: Tensor): Promise<number> {
  return errorMetrics(await actual.read(), await expected.read()).relativeL2;
}

export async function expectValues(actual: Tensor, expected: number[]): Promise<void> {
  expect([...(await actual.read())]).toEqual(expected.map((value) => expect.closeTo(value, 3.9)));
}

/** Gives values `stride` apart the correlation `rho`, within each run of `period` values. */
export function correlate(values: Float32Array, rho: number, stride: number, period = Infinity) {
  for (let i = 0; i < values.length; i++) {
    if (i % period >= stride)
      values[i] = rho * values[i - stride] + Math.sqrt(1 - rho ** 2) * values[i];
  }
  return values;
}

/** 1024 tokens, each correlated with the one before. */
export function autoregressive(device: Device, rho: number, features = 128, seed = 1): Tensor {
  const values = normalValues(1024 * features, { seed });
  return device.tensor(correlate(values, rho, features), [1024, features]);
}

/** The SQNR of quantizing and decoding `x`, from element `from` on. */
export async function roundTrip(x: Tensor, options: Partial<StampOptions>, from = 0) {
  const stamp = new Stamp(x.device, { tokens: x.shape[x.shape.length - 2], ...options });
  const decoded = await stamp.dequantize(stamp.quantize(x)).read();
  return sqnr(decoded.subarray(from), (await x.read()).subarray(from));
}

export async function gain(x: Tensor, options: Partial<StampOptions>): Promise<number> {
  const plain = await roundTrip(x, { highRows: options.highRows, transform: 'none' });
  return (await roundTrip(x, options)) - plain;
}
