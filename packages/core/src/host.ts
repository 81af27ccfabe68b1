import { bitsOf, byteLengthOf, type DType, integerRange, isFloat } from './dtype.ts';
import { badInput } from './errors.ts';
import { fromBf16, fromF16, toBf16, toF16 } from './half.ts';

/** A tensor in ordinary memory, as stored: see {@link DType} for the layout of `bytes`. */
export interface HostTensor {
  readonly dtype: DType;
  readonly shape: readonly number[];
  readonly bytes: Uint8Array;
}

/** Floats read as f32, and integers as i32. */
export type Values = Float32Array | Int32Array;

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** Stores values as `dtype`. Floats are rounded; an integer that does not fit is refused. */
export function encodeValues(dtype: DType, values: ArrayLike<number>): Uint8Array {
  const { length } = values;
  if (dtype === 'f32') return bytesOf(new Float32Array(values));
  if (isFloat(dtype)) {
    const round = dtype === 'f16' ? toF16 : toBf16;
    const halves = new Uint16Array(length);
    for (let i = 0; i < length; i++) halves[i] = round(values[i]);
    return bytesOf(halves);
  }
  const [min, max] = integerRange(dtype);
  for (let i = 0; i < length; i++) {
    const value = values[i];
    if (!Number.isInteger(value) || value < min || value > max) {
      throw badInput(`element ${i} is ${value}, but ${dtype} holds whole numbers ${min} to ${max}`);
    }
  }
  if (dtype === 'i32') return bytesOf(new Int32Array(values));
  const bits = bitsOf(dtype);
  if (bits === 8) return new Uint8Array(values);
  const bytes = new Uint8Array(byteLengthOf(dtype, length));
  let [pending, pendingBits, next] = [0, 0, 0];
  for (let i = 0; i < length; i++) {
    pending |= (values[i] & ((1 << bits) - 1)) << pendingBits;
    for (pendingBits += bits; pendingBits >= 8; pendingBits -= 8, pending >>>= 8)
      bytes[next++] = pending;
  }
  if (pendingBits > 0) bytes[next] = pending;
  return bytes;
}

/** The first `length` elements of `bytes`, in a new array. */
export function decodeValues(dtype: DType, bytes: Uint8Array, length: number): Values {
  const values = isFloat(dtype) ? new Float32Array(length) : new Int32Array(length);
  const bits = bitsOf(dtype);
  if (bits === 32) {
    bytesOf(values).set(bytes.subarray(0, 4 * length));
  } else if (isFloat(dtype)) {
    const widen = dtype === 'f16' ? fromF16 : fromBf16;
    for (let i = 0; i < length; i++) values[i] = widen(bytes[2 * i] | (bytes[2 * i + 1] << 8));
  } else {
    const signed = dtype.startsWith('i');
    let [pending, pendingBits, next] = [0, 0, 0];
    for (let i = 0; i < length; i++, pending >>>= bits, pendingBits -= bits) {
      for (; pendingBits < bits; pendingBits += 8) pending |= bytes[next++] << pendingBits;
      const atTop = pending << (32 - bits);
      values[i] = signed ? atTop >> (32 - bits) : atTop >>> (32 - bits);
    }
  }
  return values;
}
