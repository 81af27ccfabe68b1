import { checkArguments } from './arguments.ts';
import type { Device } from './device.ts';
import { badInput, checkInteger } from './errors.ts';
import { lazy } from './expression/expression.ts';
import { compute } from './expression/run.ts';
import { maxElements } from './ops/index.ts';
import { checkOptions } from './options.ts';
import { aroundAxis, produce } from './rearrange.ts';
import type { Tensor } from './tensor.ts';
import type { FloatTensor } from './tensor-types.ts';

/** A longer range is made on the device, from two short ones, so that a step uploads little. */
const maxUploadedRange = 4096;

/** f32 `0, 1, …, length - 1`, for masks and one-hot tests. Exact up to 2^24. */
export function arange(device: Device, length: number): Tensor {
  if (length > maxUploadedRange) {
    const width = maxUploadedRange / 8;
    const rows = Math.ceil(length / width);
    return device.scope(() => {
      const starts = lazy(arange(device, rows).reshape([rows, 1]));
      return compute(starts.mulAdd(width, arange(device, width))).view(0, 'f32', [length]);
    });
  }
  const values = new Float32Array(length);
  for (let index = 0; index < length; index++) values[index] = index;
  return device.tensor(values);
}

/** Running sums of f32 `x` along one axis. */
export function cumsum(x: Tensor, axis = -1): Tensor {
  const { outer, length, inner } = aroundAxis(x, axis);
  return produce({ op: 'cumsum', outer, length, inner }, x, x.shape);
}

/**
 * The orthonormal Hadamard transform of each `block` of f32 `x` along one axis; by default of the
 * whole axis. It is its own inverse.
 */
export function hadamard(x: Tensor, options: { axis?: number; block?: number } = {}): FloatTensor {
  checkArguments('hadamard(x, options)', arguments, 2);
  checkOptions('hadamard', options, ['axis', 'block']);
  const { axis = -1, block } = options;
  const { outer, length, inner } = aroundAxis(x, axis);
  const size = block ?? length;
  checkInteger('block', size, 1, maxElements);
  if (length % size !== 0) throw badInput(`an axis of ${length} has no whole blocks of ${size}`);
  return produce(
    { op: 'hadamard', outer: (outer * length) / size, length: size, inner },
    x,
    x.shape,
  );
}

/** The i32 indices of flattened f32 `x`, largest value first. Equal values keep their order. */
export function sortDescending(x: Tensor): Tensor {
  return x.device.scope(() => {
    const indices = x.device.empty([x.length], 'i32');
    x.device.run({ op: 'sort', length: x.length }, { x, indices });
    return indices;
  });
}
