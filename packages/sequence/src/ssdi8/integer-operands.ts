// What the fused 8-bit kernel takes in place of floats.
import { compute, computeAll, type Device, lazy, reduce, type Tensor } from '@lowbit/core';
import { type PerScale, scaleNames } from './scales.ts';
import type { Chunk } from './stages.ts';

export interface KernelScales {
  onHost: PerScale<Float32Array>;
  /** Concatenated, as the kernel takes them. */
  all: Tensor;
  /** `[groups, 1]`. */
  inverseB: Tensor;
  inverseC: Tensor;
}

export function uploadKernelScales(device: Device, onHost: PerScale<Float32Array>): KernelScales {
  const inverse = (scales: Float32Array) =>
    device.tensor(
      scales.map((scale) => 1 / scale),
      [scales.length, 1],
    );
  return device.scope(() => ({
    onHost,
    all: device.tensor(scaleNames.flatMap((name) => [...onHost[name]])),
    inverseB: inverse(onHost.b),
    inverseC: inverse(onHost.c),
  }));
}

/** Call it inside a scope. */
export function integerOperands(
  { dt, b, c, state }: Chunk & { state: Tensor },
  scales: KernelScales,
) {
  const codes = computeAll([
    [lazy(b).mul(scales.inverseB).clamp(-127, 127), 'i8'],
    [lazy(c).mul(scales.inverseC).clamp(-127, 127), 'i8'],
  ]);
  // Codes cannot hold NaN or infinity, so such a value makes the steps that it would reach NaN.
  const [batch, tokens, heads] = dt.shape;
  const ofToken = reduce('sum', lazy(b).mulAdd(0, lazy(c).mul(0)), [2, 3]).reshape([
    batch,
    tokens,
    1,
  ]);
  const ofHead = reduce('sum', lazy(state).mul(0), [2, 3]).reshape([batch, 1, heads]);
  return {
    dt: compute(lazy(dt).add(ofToken).add(ofHead)),
    b: codes[0],
    c: codes[1],
    scales: scales.all,
  };
}
