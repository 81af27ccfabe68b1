import {
  bitsOf,
  type CopySpec,
  copyAxes,
  type DType,
  elementCount,
  type FoldSpec,
  type GatherSpec,
  type PasteAtSpec,
  type PasteSpec,
  type UnfoldSpec,
  convOutputSize,
} from '@lowbit/core';
import type { Plan } from '../plan.ts';

/** The widest unit whose number of elements divides all of `counts`: a chunk, or up to a word. */
function unitOf(dtype: DType, counts: readonly number[]): { bits: number; elements: number } {
  const divides = (bits: number) => counts.every((count) => (count * bitsOf(dtype)) % bits === 0);
  const bits = [128, 32, 16, 8, 4, 2].find(divides) ?? 1;
  return { bits, elements: bits / bitsOf(dtype) };
}

const threadsFor = (units: number, bits: number) => Math.ceil((units * Math.min(bits, 32)) / 32);

function launchMove(plan: Plan, kernel: string, units: number, bits: number, args: object): void {
  plan.launch(kernel, { threads: threadsFor(units, bits) }, { ...args, units, bits });
}

/** The same copy with neighbouring axes joined where they can be, and leading axes of size 1. */
function simplified({ shape, strides }: CopySpec) {
  const axes = Array.from({ length: copyAxes }, () => ({ size: 1, stride: 0 }));
  for (const [axis, size] of shape.entries()) {
    if (size === 1) continue;
    const [last, stride] = [axes[axes.length - 1], strides[axis]];
    if (last.stride === size * stride) Object.assign(last, { size: last.size * size, stride });
    else axes.push({ size, stride });
  }
  const kept = axes.slice(-copyAxes);
  return { shape: kept.map(({ size }) => size), strides: kept.map(({ stride }) => stride) };
}

/** `rowAxis` is the one along which `x` is dense. */
function transpose(plan: Plan, { shape, strides, offset }: CopySpec, rowAxis: number): void {
  const yStrides = shape.map((_, axis) => elementCount(shape.slice(axis + 1)));
  const others = (list: readonly number[]) => list.slice(0, -1).filter((_, i) => i !== rowAxis);
  const [rows, cols] = [shape[rowAxis], shape[copyAxes - 1]];
  const blocks = elementCount(others(shape)) * Math.ceil(rows / 32) * Math.ceil(cols / 32);
  plan.launch(
    'transpose',
    { blocks },
    {
      ...{ offset, rows, cols, colStride: strides[copyAxes - 1], rowStride: yStrides[rowAxis] },
      ...{ shape: others(shape), xStrides: others(strides), yStrides: others(yStrides) },
    },
  );
}

export function copy(plan: Plan, spec: CopySpec): void {
  const { dtype, offset } = spec;
  const { shape, strides } = simplified(spec);
  const last = copyAxes - 1;
  const rowAxis = strides.lastIndexOf(1);
  if (
    bitsOf(dtype) === 32 &&
    rowAxis >= 0 &&
    rowAxis < last &&
    Math.min(shape[rowAxis], shape[last]) >= 8
  ) {
    return transpose(plan, { ...spec, shape, strides }, rowAxis);
  }
  const { bits, elements } = unitOf(
    dtype,
    rowAxis === last ? [offset, shape[last], ...strides.slice(0, last)] : [1],
  );
  launchMove(plan, 'copy', elementCount(shape) / elements, bits, {
    offset: offset / elements,
    shape: shape.map((size, axis) => (axis === last ? size / elements : size)),
    strides: strides.map((stride, axis) => (axis === last ? stride : stride / elements)),
  });
}

export function paste(plan: Plan, spec: PasteSpec | PasteAtSpec): void {
  const { dtype, outer } = spec;
  plan.launchSized('paste', (scalars) => {
    const counts = [
      spec.length,
      spec.targetLength,
      spec.op === 'paste' ? spec.offset : scalars.offset,
    ];
    const { bits, elements } = unitOf(dtype, counts);
    const [length, targetLength, offset] = counts.map((count) => count / elements);
    const rowThreads = threadsFor(length, bits);
    const args = { bits, outer, length, targetLength, offset, rowThreads };
    return [{ threads: outer * rowThreads }, args];
  });
}

export function gather(plan: Plan, spec: GatherSpec): void {
  const { bits, elements } = unitOf(spec.dtype, [spec.cols]);
  const cols = spec.cols / elements;
  launchMove(plan, 'gather', spec.outer * spec.count * cols, bits, { ...spec, cols });
}

export function unfold(plan: Plan, spec: UnfoldSpec): void {
  const { bits, elements } = unitOf(spec.dtype, [spec.channels]);
  const [channels, positions] = [spec.channels / elements, convOutputSize(spec)];
  const [kernelSize, elementBits] = [spec.window, bitsOf(spec.dtype)];
  const units = elementCount([spec.batch, ...positions, ...kernelSize, channels]);
  launchMove(plan, 'unfold', units, bits, {
    ...spec,
    channels,
    kernelSize,
    positions,
    elementBits,
  });
}

export function fold(plan: Plan, spec: FoldSpec): void {
  const units = elementCount([spec.batch, ...spec.size, spec.channels]);
  launchMove(plan, 'fold', units, 32, {
    ...spec,
    kernelSize: spec.window,
    positions: convOutputSize(spec),
    elementBits: 32,
  });
}
