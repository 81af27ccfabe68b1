// Functions that move elements about. Each gives a new dense tensor, but for `paste`.
import { checkArguments, checkList } from './arguments.ts';
import { describeTensor, type DType, elementCount } from './dtype.ts';
import { badInput, checkInteger } from './errors.ts';
import type { Operands } from './kernel.ts';
import {
  checkConvGeometry,
  copyAxes,
  type KernelSpec,
  type ConvGeometry,
  convOutputSize,
} from './ops/index.ts';
import { axisOf, paddedFront } from './shape.ts';
import { checkTensor, type Tensor } from './tensor.ts';
import type { TensorLike } from './tensor-types.ts';

/** Runs a kernel from `x` and `others` into a new `y`. */
export function produce(
  spec: KernelSpec,
  x: Tensor,
  shape: readonly number[],
  dtype: DType = x.dtype,
  others: Operands = {},
): Tensor {
  return x.device.scope(() => {
    const y = x.device.empty(shape, dtype);
    x.device.run(spec, { x, ...others, y });
    return y;
  });
}

/** `x` as `[outer, length, inner]` around one axis, and its shape with another size there. */
export function aroundAxis(x: Tensor, axis: number) {
  checkTensor('x', x);
  const { shape } = x;
  const index = axisOf(x, axis);
  return {
    outer: elementCount(shape.slice(0, index)),
    length: shape[index],
    inner: elementCount(shape.slice(index + 1)),
    resized: (size: number) => shape.with(index, size),
  };
}

function strided(
  x: Tensor,
  offset: number,
  sizes: number[],
  steps: number[],
  resultShape = sizes,
): Tensor {
  const shape: number[] = [];
  const strides: number[] = [];
  sizes.forEach((size, axis) => {
    if (size === 1) return;
    if (strides.at(-1) === size * steps[axis]) shape[shape.length - 1] *= size;
    else shape.push(size);
    strides[shape.length - 1] = steps[axis];
  });
  if (shape.length > copyAxes) throw badInput(`at most ${copyAxes} runs of axes can be reordered`);
  return produce(
    {
      op: 'copy',
      dtype: x.dtype,
      length: x.length,
      offset,
      shape: paddedFront(shape, copyAxes, 1),
      strides: paddedFront(strides, copyAxes, 0),
    },
    x,
    resultShape,
  );
}

/** Axis `i` of the result is axis `order[i]` of `x`. */
export function permute<T extends Tensor>(x: T, order: readonly number[]): TensorLike<T> {
  checkArguments('permute(x, order)', arguments, 2);
  checkTensor('x', x);
  checkList('the order of the axes', order);
  const axes = order.map((axis) => (axis < 0 ? axisOf(x, axis) : axis));
  if (axes.length !== x.shape.length || !x.shape.every((_, axis) => axes.includes(axis))) {
    throw badInput(`[${order.join(', ')}] does not name each axis of ${describeTensor(x)} once`);
  }
  const strides = axes.map((axis) => elementCount(x.shape.slice(axis + 1)));
  return strided(
    x,
    0,
    axes.map((axis) => x.shape[axis]),
    strides,
  );
}

/** The elements from `start` up to, but not including, `end` along one axis. */
export function slice<T extends Tensor>(
  x: T,
  axis: number,
  start: number,
  end: number,
): TensorLike<T> {
  checkArguments('slice(x, axis, start, end)', arguments, 4);
  const { outer, length, inner, resized } = aroundAxis(x, axis);
  checkInteger('the start of a slice', start, 0, length - 1);
  checkInteger('the end of a slice', end, start + 1, length);
  return strided(
    x,
    start * inner,
    [outer, (end - start) * inner],
    [length * inner, 1],
    resized(end - start),
  );
}

/**
 * Overwrites `target` from `start` along one axis with `x`, whose other axes are the same. With
 * `anyStart`, one kernel serves every start.
 */
export function paste(
  target: Tensor,
  x: Tensor,
  axis: number,
  start: number,
  { anyStart = false } = {},
): void {
  const { outer, length, inner, resized } = aroundAxis(x, axis);
  const room = aroundAxis(target, axis).length;
  if (resized(room).join() !== target.shape.join()) {
    throw badInput(
      `${describeTensor(x)} and ${describeTensor(target)} may differ only along axis ${axis}`,
    );
  }
  checkInteger('the start of a paste', start, 0, room - length);
  const sizes = { dtype: x.dtype, outer, length: length * inner, targetLength: room * inner };
  const [operands, offset] = [{ x, y: target }, start * inner];
  if (anyStart) x.device.run({ op: 'paste-at', ...sizes }, operands, { offset });
  else x.device.run({ op: 'paste', ...sizes, offset }, operands);
}

/** Joins tensors of one dtype along `axis`. Their other axes must have the same sizes. */
export function concat<T extends Tensor>(parts: readonly T[], axis: number): TensorLike<T> {
  checkArguments('concat(parts, axis)', arguments, 2);
  checkList('the parts to join', parts);
  for (const part of parts) checkTensor('each part', part);
  if (parts.length === 0) throw badInput('there is nothing to join');
  const [first] = parts;
  const lengths = parts.map((part) => aroundAxis(part, axis).length);
  return first.device.scope(() => {
    const total = lengths.reduce((sum, length) => sum + length);
    const whole = first.device.empty(aroundAxis(first, axis).resized(total), first.dtype);
    let start = 0;
    for (const [index, part] of parts.entries()) {
      paste(whole, part, axis, start);
      start += lengths[index];
    }
    return whole;
  });
}

/** Picks along one axis by the flattened i32 `indices`. An index out of range gives zeros. */
export function gather<T extends Tensor>(x: T, indices: Tensor, axis = 0): TensorLike<T> {
  checkArguments('gather(x, indices, axis)', arguments, 3);
  checkTensor('indices', indices);
  const { outer, length, inner, resized } = aroundAxis(x, axis);
  const sizes = { outer, rows: length, cols: inner, count: indices.length };
  return produce({ op: 'gather', dtype: x.dtype, ...sizes }, x, resized(indices.length), x.dtype, {
    indices,
  });
}

/** The transpose of `gather`: sums f32 `x` into `size` places along one axis. */
export function scatterAdd(x: Tensor, indices: Tensor, size: number, axis = 0): Tensor {
  const { outer, length, inner, resized } = aroundAxis(x, axis);
  const sizes = { outer, rows: size, cols: inner, count: length };
  return produce({ op: 'scatter-add', ...sizes }, x, resized(size), 'f32', { indices });
}

/** One entry for each spatial axis of images `[batch, spatial…, channels]`, which have 1 to 3. */
export type Window = Pick<ConvGeometry, 'window' | 'stride' | 'padding'>;

function geometryOf(
  imageShape: readonly number[],
  { window, stride, padding }: Window,
): ConvGeometry {
  const size = imageShape.slice(1, -1);
  checkInteger('the spatial axes of an image', size.length, 1, 3);
  if ([window, stride, padding].some((list) => list.length !== size.length)) {
    throw badInput(
      `images [${imageShape.join(', ')}] need a window, stride and padding of ${size.length} axes`,
    );
  }
  const geometry = {
    batch: imageShape[0],
    size: paddedFront(size, 3, 1),
    channels: imageShape[size.length + 1],
    window: paddedFront(window, 3, 1),
    stride: paddedFront(stride, 3, 1),
    padding: paddedFront(padding, 3, 0),
  };
  checkConvGeometry(geometry);
  return geometry;
}

/** Patches `[batch, positions…, taps * channels]`. Padding is zero, or the one element of `fill`. */
export function unfold(images: Tensor, window: Window, fill?: Tensor): Tensor {
  const geometry = geometryOf(images.shape, window);
  const spec = {
    op: 'unfold',
    ...geometry,
    dtype: images.dtype,
    filled: fill !== undefined,
  } as const;
  const positions = convOutputSize(geometry).slice(-window.window.length);
  const shape = [geometry.batch, ...positions, elementCount(window.window) * geometry.channels];
  return produce(spec, images, shape, images.dtype, { fill });
}

/** The transpose of `unfold`: sums f32 patches into images of `imageShape`. */
export function fold(patches: Tensor, imageShape: readonly number[], window: Window): Tensor {
  return produce({ op: 'fold', ...geometryOf(imageShape, window) }, patches, imageShape);
}
