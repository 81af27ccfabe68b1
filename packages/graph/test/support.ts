import {
  type Device,
  elementCount,
  errorMetrics,
  normalValues,
  type Tensor,
  uniformValues,
} from '@lowbit/core';
import { buildGraph, DeviceGraph } from '../src/index.ts';

export function normal(device: Device, shape: number[], seed: number): Tensor {
  return device.tensor(normalValues(elementCount(shape), { seed }), shape);
}

export async function distance(actual: Tensor, expected: Tensor): Promise<number> {
  return errorMetrics(await actual.read(), await expected.read()).relativeL2;
}

export const valuesOf = async (tensor: Tensor) => [...(await tensor.read())];

export function randomGraph(
  device: Device,
  nodes: number,
  seed = 0,
  undirected = true,
): DeviceGraph {
  const [sources, targets] = [0, 1].map((stream) =>
    uniformValues(3 * nodes, { seed, stream }).map((u) => Math.floor(nodes * u * u)),
  );
  return new DeviceGraph(device, buildGraph({ nodes, sources, targets }, { undirected }));
}
