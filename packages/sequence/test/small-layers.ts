// The layers that the files in fixtures/calibration-1 were made for. They must not change.
import type { Device } from '@lowbit/core';
import type { BlockWeights } from '../src/index.ts';
import { normal } from './support.ts';

export const sizes = { headDim: 4, stateDim: 4, groups: 2, chunk: 8 };
export const heads = { a: [-1, -2], skip: [1, 0.5], dtBias: [-2, -3] };

export const scanInputs = (device: Device) => ({
  x: normal(device, [1, 24, 2, 4], 1),
  dt: normal(device, [1, 24, 2], 2),
  b: normal(device, [1, 24, 2, 4], 3),
  c: normal(device, [1, 24, 2, 4], 4),
});

export const blockInput = (device: Device) => normal(device, [1, 24, 8], 5);

export const blockWeights = (device: Device, groups = sizes.groups): BlockWeights => ({
  ...heads,
  norm: normal(device, [8], 6),
  inProjection: normal(device, [18 + 8 * groups, 8], 7, 0.35),
  convolution: normal(device, [8 + 8 * groups, 4], 8, 0.5),
  convolutionBias: normal(device, [8 + 8 * groups], 9, 0.1),
  gateNorm: normal(device, [8], 10),
  outProjection: normal(device, [8, 8], 11, 0.35),
});
