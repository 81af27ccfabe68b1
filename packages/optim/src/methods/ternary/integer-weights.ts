import {
  badInput,
  checkArguments,
  checkInteger,
  checkOptions,
  compute,
  type Device,
  type DType,
  elementCount,
  type IntegerWeights,
  lazy,
  type RandomSource,
  type Tensor,
  uniform,
} from '@lowbit/core';
import { checkDevice, checkNumbers, checkPositive } from '../../checks.ts';
import { firstStream } from '../../method.ts';

/** Steps count in f32, which holds every whole number up to here. */
const largestLevel = 2 ** 24;
const density = 0.9;

export interface IntegerOptions {
  /** Default `[-1, 1]`. Infinite ends stand for 2^24. */
  range?: readonly [low: number, high: number];
  /** Default 1. */
  scale?: number;
}

function narrowestType(low: number, high: number): DType {
  if (low >= -2 && high <= 1) return 'i2';
  return low >= -128 && high <= 127 ? 'i8' : 'i32';
}

/** Copies whole numbers to the device, in the narrowest type that holds their range. */
export function integerWeights(
  device: Device,
  values: ArrayLike<number>,
  shape: readonly number[] = [values?.length],
  options: IntegerOptions = {},
): IntegerWeights {
  checkArguments('integerWeights(device, values, shape, options)', arguments, 4);
  checkDevice(device);
  checkNumbers('values', values);
  checkOptions('integerWeights', options, ['range', 'scale']);
  const { range = [-1, 1], scale = 1 } = options;
  checkNumbers('range', range);
  if (range.length !== 2) throw badInput('range must be [low, high]');
  const [low, high] = Array.from(range, (end) =>
    Math.abs(end) === Infinity ? Math.sign(end) * largestLevel : end,
  );
  checkInteger('the low end of range', low, -largestLevel, largestLevel - 1);
  checkInteger('the high end of range', high, low + 1, largestLevel);
  checkPositive('scale', scale);
  for (let i = 0; i < values.length; i++) {
    if (!(Number.isInteger(values[i]) && values[i] >= low && values[i] <= high)) {
      throw badInput(`weight ${i} must be a whole number from ${low} to ${high}, not ${values[i]}`);
    }
  }
  return {
    levels: device.tensor(values, shape, narrowestType(low, high)),
    range: [low, high],
    scale,
  };
}

/**
 * The signs of freshly initialized `[outputs, inputs…]` weights, with a random tenth set to 0. The
 * scale keeps the variance of a layer's input.
 */
export function ternaryWeights(weights: Tensor, random: RandomSource): IntegerWeights {
  const fanIn = elementCount(weights.shape.slice(1));
  return {
    levels: compute(
      uniform({ ...random, stream: firstStream + (random.stream ?? 0) })
        .less(density)
        .mul(lazy(weights).sign()),
      'i2',
    ),
    range: [-1, 1],
    scale: 1 / Math.sqrt(density * fanIn),
  };
}
