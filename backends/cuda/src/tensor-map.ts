import type { Place } from './plan.ts';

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
}
