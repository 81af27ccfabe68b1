import { bytesOf } from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import type { Place } from './plan.ts';
import { fieldBytes } from './sources.ts';

/** A step has so many tensors of one shape at most. */
const maxEncodings = 1024;

/** A tensor of three axes, fastest first, which Hopper's copy engine moves in boxes. */
export interface TensorLayout {
  readonly elementBytes: 1 | 2 | 4;
  readonly sizes: readonly [x: number, y: number, z: number];
  /** In bytes, and multiples of 16. By default the tensor is dense. */
  readonly strides?: readonly [y: number, z: number];
  /** In elements. A row of 32, 64 or 128 bytes is swizzled, as in a kernel's `SwizzledTile`. */
  readonly box: readonly [x: number, y: number];
  readonly swizzled?: false;
}

/** The argument for a kernel's field of the same type. */
export class TensorMap {
  /** As `Gpu.encodeTensorMap` takes it. */
  readonly layout: Float64Array;
  readonly #encodings = new Map<Address, Int32Array>();

  constructor(
    readonly place: Place,
    { elementBytes, sizes, strides, box, swizzled }: TensorLayout,
  ) {
    const rowBytes = sizes[0] * elementBytes;
    this.layout = Float64Array.of(
      ...[elementBytes, ...sizes, ...(strides ?? [rowBytes, rowBytes * sizes[1]]), ...box],
      swizzled === false ? 0 : box[0] * elementBytes,
    );
  }

  /** The field's words for a tensor at `address`. The driver is asked once for each. */
  encoded(gpu: Gpu, address: Address): Int32Array {
    let words = this.#encodings.get(address);
    if (!words) {
      words = new Int32Array(fieldBytes.TensorMap / 4);
      gpu.encodeTensorMap(bytesOf(words), address, this.layout);
      if (this.#encodings.size === maxEncodings) this.#encodings.clear();
      this.#encodings.set(address, words);
    }
    return words;
  }
}
