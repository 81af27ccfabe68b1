import { type DType, elementCount } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, maxElements, reads, writes } from './contract.ts';
import { movableTypes } from './rearrange.ts';

/**
 * A convolution's kernel, as it slides over images `[batch, depth, height, width, channels]`. Each list has the
 * three spatial axes; a 2-D image has depth 1. Patches are `[batch, positions…, window…, channels]`.
 */
export interface ConvGeometry {
  readonly batch: number;
  readonly size: readonly number[];
  readonly channels: number;
  /** The kernel size. */
  readonly window: readonly number[];
  readonly stride: readonly number[];
  /** On both sides. */
  readonly padding: readonly number[];
}

/** Copies images `x` into patches `y`. Padding is zero bits, or with `filled` the one element `fill`. */
export interface UnfoldSpec extends ConvGeometry {
  readonly op: 'unfold';
  readonly dtype: DType;
  readonly filled: boolean;
}

/** The transpose of an unfold: each pixel of f32 `y` sums its places in the patches `x`. */
export interface FoldSpec extends ConvGeometry {
  readonly op: 'fold';
}

/** How many positions the kernel takes along each spatial axis. */
export function convOutputSize({
  size,
  window,
  stride,
  padding,
}: Omit<ConvGeometry, 'batch' | 'channels'>): number[] {
  return size.map(
    (length, axis) => Math.floor((length + 2 * padding[axis] - window[axis]) / stride[axis]) + 1,
  );
}

export function checkConvGeometry({
  batch,
  size,
  channels,
  window,
  stride,
  padding,
}: ConvGeometry): void {
  checkSizes({ batch, channels });
  if ([size, window, stride, padding].some((list) => list.length !== 3)) {
    throw badInput('size, window, stride and padding each have three axes');
  }
  for (const axis of [0, 1, 2]) {
    checkSizes({ 'an image side': size[axis], stride: stride[axis] });
    checkInteger('padding', padding[axis], 0, Math.floor((maxElements - size[axis]) / 2));
    checkInteger('the window', window[axis], 1, size[axis] + 2 * padding[axis]);
  }
}

function lengthsOf(spec: ConvGeometry): { images: number; patches: number } {
  checkConvGeometry(spec);
  const { batch, size, channels, window } = spec;
  return {
    images: batch * elementCount(size) * channels,
    patches: batch * elementCount(convOutputSize(spec)) * elementCount(window) * channels,
  };
}

export const unfoldContract: Contract<UnfoldSpec> = {
  operands(spec) {
    const { dtype, filled } = spec;
    checkChoice('dtype', dtype, movableTypes);
    const { images, patches } = lengthsOf(spec);
    return {
      x: reads(dtype, images),
      ...(filled && { fill: reads(dtype, 1) }),
      y: writes(dtype, patches),
    };
  },
};

export const foldContract: Contract<FoldSpec> = {
  operands(spec) {
    const { images, patches } = lengthsOf(spec);
    return { x: reads('f32', patches), y: writes('f32', images) };
  },
};
