import {
  bitsOf,
  type CopySpec,
  type DType,
  elementCount,
  type ConvGeometry,
  convOutputSize,
  type PasteSpec,
  withOffset,
} from '@lowbit/core';
import {
  inQuads,
  loadWork,
  type Params,
  type Planner,
  sizedBy,
  type Step,
  workgroupsFor,
} from '../step.ts';
import search from '../wgsl/search.wgsl?raw';
import copySource from './rearrange/copy.wgsl?raw';
import foldSource from './rearrange/fold.wgsl?raw';
import gatherSource from './rearrange/gather.wgsl?raw';
import move from './rearrange/move.wgsl?raw';
import pasteSource from './rearrange/paste.wgsl?raw';
import scatterAddSource from './rearrange/scatter-add.wgsl?raw';
import transposeSource from './rearrange/transpose.wgsl?raw';
import unfoldSource from './rearrange/unfold.wgsl?raw';
import geometrySource from './rearrange/geometry.wgsl?raw';
import { sortSteps } from './sort.ts';

/** The widest unit of move.wgsl that divides all these counts of elements. */
function unitOf(dtype: DType, ...counts: number[]) {
  const divides = (bits: number) => counts.every((count) => (count * bitsOf(dtype)) % bits === 0);
  const bits = [128, 32, 16, 8, 4, 2].find(divides) ?? 1;
  return { bits, elements: bits / bitsOf(dtype), perLane: Math.max(1, 32 / bits) };
}

function moveStep(
  sources: string[],
  { bits, elements, perLane }: ReturnType<typeof unitOf>,
  length: number,
  params: Params,
): Step {
  const units = length / elements;
  return {
    sources: [move, ...sources],
    constants: { ALIGNED: bits === 128 },
    params: { bits, units, ...params },
    workgroups: workgroupsFor(units, perLane),
  };
}

const transposeTile = 32;

function transposeStep({ offset, shape, strides }: CopySpec, rowAxis: number): Step {
  const dense = shape.map((_, axis) => elementCount(shape.slice(axis + 1)));
  const others = (list: readonly number[]) =>
    list.slice(0, 4).filter((_, axis) => axis !== rowAxis);
  const [rows, cols, sizes] = [shape[rowAxis], shape[4], others(shape)];
  return {
    sources: [transposeSource],
    constants: { TILE: transposeTile },
    params: {
      offset,
      rows,
      cols,
      colStride: strides[4],
      rowStride: dense[rowAxis],
      sizes,
      xStrides: others(strides),
      yStrides: others(dense),
    },
    workgroups:
      elementCount(sizes) * Math.ceil(rows / transposeTile) * Math.ceil(cols / transposeTile),
  };
}

export const copy: Planner<'copy'> = (spec) => {
  const { dtype, offset, shape, strides } = spec;
  const fillsTiles = (axis: number) => 2 * shape[axis] >= transposeTile;
  const rowAxis = strides.findIndex((stride, axis) => stride === 1 && fillsTiles(axis));
  if (bitsOf(dtype) === 32 && strides[4] > 1 && rowAxis >= 0 && fillsTiles(4))
    return [transposeStep(spec, rowAxis)];
  const leading = strides.slice(0, 4).map((stride, axis) => (shape[axis] > 1 ? stride : 0));
  const unit = strides[4] === 1 ? unitOf(dtype, shape[4], offset, ...leading) : unitOf(dtype, 1);
  const [firstStride, ...middle] = leading.map((stride) => stride / unit.elements);
  return [
    moveStep([copySource], unit, elementCount(shape), {
      offset: offset / unit.elements,
      firstStride,
      sizes: [...shape.slice(1, 4), shape[4] / unit.elements],
      strides: [...middle, strides[4]],
    }),
  ];
};

/** A unit also divides `grain`, a number of elements. */
function pasteSteps(spec: PasteSpec, grain = 0): Step[] {
  const { dtype, outer } = spec;
  const counts = [spec.length, spec.targetLength, spec.offset];
  const unit = unitOf(dtype, grain, ...counts);
  const [length, targetLength, offset] = counts.map((count) => count / unit.elements);
  const span = Math.ceil((length - 1) / unit.perLane) + 1;
  const params = { outer, length, targetLength, offset, span };
  return [
    {
      ...moveStep([pasteSource], unit, outer * spec.targetLength, params),
      workgroups: workgroupsFor(outer * span),
    },
  ];
}

export const paste: Planner<'paste'> = (spec) => pasteSteps(spec);

/** Units of up to a word share one program. */
export const pasteAt: Planner<'paste-at'> = (spec) =>
  sizedBy('offset', spec.targetLength - spec.length, (offset) =>
    pasteSteps(withOffset(spec, offset), 32 / bitsOf(spec.dtype)),
  );

export const gather: Planner<'gather'> = ({ dtype, outer, rows, cols, count }) => {
  const unit = unitOf(dtype, cols);
  return [
    moveStep([gatherSource], unit, outer * count * cols, {
      rows,
      cols: cols / unit.elements,
      count,
    }),
  ];
};

export const scatterAdd: Planner<'scatter-add'> = ({ outer, rows, cols, count }) => {
  const { steps, sorted } = sortSteps('indices', count);
  return [
    ...steps,
    {
      sources: [search, scatterAddSource],
      constants: { ALIGNED: inQuads(cols) },
      params: { outer, rows, cols, count },
      bind: sorted,
      workgroups: workgroupsFor(outer * rows * Math.ceil(cols / 4)),
      laneWork: (count / rows) * loadWork,
    },
  ];
};

function geometryParams(spec: ConvGeometry) {
  const { channels, size, window: kernelSize, stride, padding } = spec;
  return { channels, size, kernelSize, stride, padding, positions: convOutputSize(spec) };
}

export const unfold: Planner<'unfold'> = (spec) => {
  const { dtype, batch, channels, filled } = spec;
  const unit = unitOf(dtype, channels);
  const params = geometryParams(spec);
  const length = elementCount([batch, ...params.positions, ...params.kernelSize, channels]);
  return [
    moveStep([geometrySource, unfoldSource], unit, length, {
      ...params,
      channels: channels / unit.elements,
      fillBits: filled ? bitsOf(dtype) : 0,
    }),
  ];
};

export const fold: Planner<'fold'> = (spec) => {
  const pixels = spec.batch * elementCount(spec.size);
  const taps = spec.batch * elementCount([...convOutputSize(spec), ...spec.window]);
  return [
    {
      sources: [geometrySource, foldSource],
      constants: { ALIGNED: inQuads(spec.channels) },
      params: { ...geometryParams(spec), pixels },
      workgroups: workgroupsFor(pixels * Math.ceil(spec.channels / 4)),
      laneWork: (taps / pixels) * loadWork,
    },
  ];
};
