import { type Device, elementCount, errorMetrics, normalValues, type Tensor } from '@lowbit/core';

export function normal(device: Device, shape: number[], seed: number): Tensor {
  return device.tensor(normalValues(elementCount(shape), { seed }), shape, 'f16');
}

export function normalSample(device: Device, queryShape: number[], keyShape = queryShape) {
  const [k, v] = [2, 3].map((seed) => normal(device, keyShape, seed));
  return { q: normal(device, queryShape, 1), k, v };
}

export async function distance(actual: Tensor, expected: Tensor): Promise<number> {
  return errorMetrics(await actual.read(), await expected.read()).relativeL1;
}
