// What the composed codecs share.
import {
  compute,
  concat,
  type DType,
  elementCount,
  gather,
  lazy,
  randomBits,
  slice,
  type Tensor,
  type Value,
} from '@lowbit/core';

/** `x` as `[blocks, size]`, with zeros after its end. */
export function inBlocks(x: Tensor, size: number): Tensor {
  const flat = x.reshape([x.length]);
  const blocks = Math.ceil(x.length / size);
  const missing = blocks * size - x.length;
  const whole = missing > 0 ? concat([flat, x.device.zeros([missing])], 0) : flat;
  return whole.reshape([blocks, size]);
}

/** The first elements of `value`, in `shape`. */
export function fromBlocks(value: Value, shape: readonly number[]): Tensor {
  const whole = compute(value);
  const length = elementCount(shape);
  const flat = whole.reshape([whole.length]);
  return (whole.length > length ? slice(flat, 0, 0, length) : flat).reshape(shape);
}

/** The rows of `table` at `indices`, whose shape comes first in the result's. */
export function lookUp(table: Tensor, indices: Value): Tensor {
  const rows = gather(table, compute(indices, 'i32'));
  return rows.reshape([...lazy(indices).shape, ...table.shape.slice(1)]);
}

/** The narrowest type for indices into `size` entries. */
export function indexType(size: number): DType {
  return size <= 2 ? 'u1' : size <= 4 ? 'u2' : size <= 16 ? 'u4' : 'u8';
}

/** A short name for a list of numbers. */
export function fingerprint(values: Float32Array): string {
  const hash = new Uint32Array(values.buffer).reduce((sum, bits, i) => randomBits(sum, bits, i), 0);
  return hash.toString(16);
}
