import {
  bitsOf,
  type DType,
  elementCount,
  type ConvGeometry,
  convOutputSize,
  type PasteAtSpec,
} from '@lowbit/core';
import type { Encoder, Field } from '../call.ts';

/** How many elements move as one: a byte of narrow codes, if it divides all of `counts`. */
function grouping(dtype: DType, counts: readonly number[]): number {
  const perByte = Math.ceil(8 / bitsOf(dtype));
  return counts.every((count) => count % perByte === 0) ? perByte : 1;
}

/** The fields of an `Ends`. */
function ends(
  dtype: DType,
  group: number,
  lengths: [x: number, y: number],
  keeps = false,
): Field[] {
  const [x, y] = lengths.map((length) => Math.ceil(length / group));
  return [bitsOf(dtype) * group, 'x', x, 'y', y, keeps];
}

export const copy: Encoder<'copy'> = ({ dtype, length, offset, shape, strides }) => {
  const last = shape.length - 1;
  const dense = strides[last] === 1;
  const group = dense ? grouping(dtype, [offset, shape[last], ...strides.slice(0, last)]) : 1;
  const axes = shape.map((size, axis) =>
    axis === last
      ? { size: size / group, x: strides[axis], y: 1 }
      : { size, x: strides[axis] / group, y: elementCount(shape.slice(axis + 1)) / group },
  );
  const transposed = dense ? -1 : axes.findIndex(({ size, x }) => size > 1 && x === 1);
  if (transposed >= 0) axes.splice(last - 1, 0, ...axes.splice(transposed, 1));
  return [
    ...ends(dtype, group, [length, elementCount(shape)]),
    ...axes.map(({ size }) => size),
    ...[offset / group, ...axes.map(({ x }) => x)],
    ...[0, ...axes.map(({ y }) => y)],
  ];
};

function pasteFields(spec: Omit<PasteAtSpec, 'op'>, group: number, offset: Field): Field[] {
  const { dtype, outer, length, targetLength } = spec;
  return [
    ...ends(dtype, group, [outer * length, outer * targetLength], true),
    ...[1, 1, 1, outer, length / group],
    ...[0, 0, 0, 0, length / group, 1],
    ...[offset, 0, 0, 0, targetLength / group, 1],
  ];
}

export const paste: Encoder<'paste'> = (spec) => {
  const group = grouping(spec.dtype, [spec.length, spec.targetLength, spec.offset]);
  return pasteFields(spec, group, spec.offset / group);
};

export const pasteAt: Encoder<'paste-at'> = (spec) => pasteFields(spec, 1, 'offset');

export const gather: Encoder<'gather'> = ({ dtype, outer, rows, cols, count }) => {
  const group = grouping(dtype, [cols]);
  return [
    ...ends(dtype, group, [outer * rows * cols, outer * count * cols]),
    ...[outer, rows, cols / group, count, 'indices'],
  ];
};

export const scatterAdd: Encoder<'scatter-add'> = ({ outer, rows, cols, count }) => [
  ...[outer, rows, cols, count],
  ...['x', 'indices', 'y'],
];

function geometry(spec: ConvGeometry, group = 1): Field[] {
  const { batch, channels, size, window, stride, padding } = spec;
  const axes = convOutputSize(spec).flatMap((positions, axis) => [
    ...[size[axis], window[axis], stride[axis], padding[axis]],
    positions,
  ]);
  return [batch, channels / group, ...axes];
}

export const unfold: Encoder<'unfold'> = (spec) => {
  const { dtype, batch, channels, size, window, filled } = spec;
  const group = filled ? 1 : grouping(dtype, [channels]);
  const images = elementCount([batch, ...size, channels]);
  const patches = elementCount([batch, ...convOutputSize(spec), ...window, channels]);
  return [...ends(dtype, group, [images, patches]), ...geometry(spec, group), 'fill'];
};

export const fold: Encoder<'fold'> = (spec) => [...geometry(spec), 'x', 'y'];
