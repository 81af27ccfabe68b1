// The work that a probe checks and times. Each input is one small block repeated, so that the
// reference needs to compute only that block to check the whole output at the timed size.
import { attention } from '@lowbit/attention';
import { type Device, linear, normalValues, quantize, type Tensor } from '@lowbit/core';
import { psq, QuantizedLinear } from '@lowbit/fqt';
import { createOptimizer } from '@lowbit/optim';
import type { Family } from './record.ts';

export interface ProbeWorkload {
  /** How often the block is repeated on the device under test. */
  repeats: number;
  /** For each output, the relative L2 distance from the reference that is still right. */
  tolerances: number[];
  /** Puts the inputs on the device, and gives a function that queues the work once. */
  prepare(device: Device, repeats: number): () => Tensor[];
}

function repeated(
  device: Device,
  [first, ...rest]: number[],
  repeats: number,
  stream: number,
): Tensor {
  const block = normalValues(
    rest.reduce((count, size) => count * size, first),
    { seed: 1, stream },
  );
  const values = new Float32Array(block.length * repeats);
  for (let copy = 0; copy < repeats; copy++) values.set(block, copy * block.length);
  return device.tensor(values, [first * repeats, ...rest]);
}

const width = 512;
const blockRows = 7;

export const probeWorkloads: Record<Family, ProbeWorkload> = {
  gemm: {
    repeats: 73,
    tolerances: [1e-5, 1e-3],
    prepare(device, repeats) {
      const a = repeated(device, [blockRows, width], repeats, 0);
      const b = repeated(device, [width, width], 1, 1);
      const [aCodes, bCodes] = [a, b].map((x) =>
        quantize(x, { kind: 'symmetric', bits: 8, per: 'row' }),
      );
      return () => [linear(a, b), linear(aCodes, bCodes)];
    },
  },
  fqt: {
    repeats: 73,
    // Each copy of a row draws other random numbers, so gradients agree only up to their noise.
    tolerances: [1e-3, 3e-2],
    prepare(device, repeats) {
      const [x, dy] = [0, 1].map((stream) => repeated(device, [blockRows, width], repeats, stream));
      const w = repeated(device, [width, width], 1, 2);
      const layer = new QuantizedLinear(psq());
      return () => [layer.forward(x, w), layer.backward(dy).dx];
    },
  },
  optimizer: {
    repeats: 128,
    tolerances: [5e-3],
    prepare(device, repeats) {
      const grad = repeated(device, [16, width], repeats, 0);
      const param = device.zeros(grad.shape);
      const optimizer = createOptimizer('adamw-4bit-block', [param]);
      return () => {
        // The second step reads the state that the first one encoded.
        optimizer.step([grad]);
        optimizer.step([grad]);
        return [param];
      };
    },
  },
  attention: {
    repeats: 48,
    tolerances: [5e-3],
    prepare(device, repeats) {
      const [q, k, v] = [128, 256, 256].map((tokens, stream) =>
        repeated(device, [1, 1, tokens, 64], repeats, stream),
      );
      return () => [attention(q, k, v, { method: 'sage-vb' })];
    },
  },
};
