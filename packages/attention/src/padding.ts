// Sequences of a batch that have different numbers of keys. Call these inside a scope.
import {
  arange,
  type AttentionSizes,
  badInput,
  checkInteger,
  compute,
  describeArgument,
  describeTensor,
  type Device,
  isArrayLike,
  lazy,
  Tensor,
  type Value,
} from '@lowbit/core';

/**
 * One length for each sequence; its later keys are padding. Those in an i32 tensor are never read
 * back, so they are clamped to the number of keys where an array's are refused.
 */
export type KeyLengths = Tensor | ArrayLike<number>;

/** As i32 `[batch, 1, 1, 1]`. */
export function lengthsOn(
  device: Device,
  given: KeyLengths | undefined,
  { batch, keys }: Pick<AttentionSizes, 'batch' | 'keys'>,
): Tensor | undefined {
  if (given === undefined) return undefined;
  const isTensor = given instanceof Tensor;
  if (isTensor ? given.dtype !== 'i32' : !isArrayLike(given)) {
    const what = isTensor ? describeTensor(given) : describeArgument(given);
    throw badInput(`keyLengths must be an i32 tensor or an array, not ${what}`);
  }
  if (given.length !== batch) {
    throw badInput(
      `keyLengths needs one length for each of ${batch} sequences, not ${given.length}`,
    );
  }
  const shape = [batch, 1, 1, 1];
  if (isTensor) {
    if (given.device !== device) throw badInput('keyLengths is on another device');
    return given.reshape(shape);
  }
  const lengths = Array.from(given);
  for (const length of lengths) checkInteger('each of keyLengths', length, 0, keys);
  return device.tensor(lengths, shape, 'i32');
}

/** `[batch, heads, keys, dim]` in f32, with zeros for padding, whatever it held. */
export function withoutPadding(x: Exclude<Value, number>, lengths: Tensor): Tensor {
  const keys = x.shape[2];
  const places = arange(lengths.device, keys).reshape([keys, 1]);
  return compute(lazy(places).less(lengths).select(x, 0));
}
