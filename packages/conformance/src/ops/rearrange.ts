import {
  type CopySpec,
  type DType,
  elementCount,
  type KernelSpec,
  movableTypes,
  type ConvGeometry,
} from '@lowbit/core';
import { type Case, cycle, randomOperands, type SeededData } from '../case.ts';
import { expectClose } from '../compare.ts';

const mainTypes: DType[] = ['f32', 'i8', 'i4', 'bf16', 'i1'];

function moveCase(
  spec: KernelSpec,
  more?: (data: SeededData) => Record<string, Float32Array>,
  tolerance = 0,
): Case {
  const { op, ...sizes } = spec;
  return {
    name: [op, ...Object.entries(sizes).map(([name, value]) => `${name}=${String(value)}`)].join(
      ' ',
    ),
    spec,
    inputs: (data) => ({ ...randomOperands(spec, data), ...more?.(data) }),
    check: (outcome) => expectClose('y', outcome, () => tolerance),
  };
}

function permuting(dtype: DType, source: number[], order: number[]): CopySpec {
  const strides = order.map((axis) => elementCount(source.slice(axis + 1)));
  return {
    op: 'copy',
    dtype,
    length: elementCount(source),
    offset: 0,
    shape: order.map((axis) => source[axis]),
    strides,
  };
}

function* copyCases(): Iterable<Case> {
  for (const dtype of movableTypes)
    yield moveCase(permuting(dtype, [1, 1, 3, 17, 35], [0, 1, 2, 4, 3]));
  for (const dtype of mainTypes) {
    yield moveCase(permuting(dtype, [1, 1, 1, 256, 320], [0, 1, 2, 4, 3]));
    yield moveCase(permuting(dtype, [1, 3, 50, 4, 32], [0, 1, 3, 2, 4]));
    yield moveCase(permuting(dtype, [2, 3, 4, 5, 7], [4, 2, 0, 3, 1]));
    for (const [offset, cols] of [
      [0, 64],
      [3, 33],
      [99, 1],
    ]) {
      yield moveCase({
        op: 'copy',
        dtype,
        length: 700,
        offset,
        shape: [1, 1, 2, 7, cols],
        strides: [0, 0, 0, 100, 1],
      });
      yield moveCase({
        op: 'paste',
        dtype,
        outer: 5,
        length: cols,
        targetLength: offset === 0 ? 128 : 101,
        offset,
      });
    }
    for (const [length, offset] of [
      [64, 0],
      [64, 64],
      [64, 3],
      [33, 95],
    ]) {
      const paste = moveCase({ op: 'paste-at', dtype, outer: 5, length, targetLength: 128 });
      yield { ...paste, name: `${paste.name} offset=${offset}`, scalars: { offset } };
    }
    yield moveCase({ op: 'paste', dtype, outer: 70, length: 1000, targetLength: 1001, offset: 1 });
  }
}

function* indexCases(): Iterable<Case> {
  const sizes = [
    [1, 9, 1, 40],
    [1, 50, 64, 7],
    [3, 10, 5, 23],
    [1, 1, 33, 1],
    [1, 300, 257, 280],
    [60, 200, 1, 50],
    [1, 3000, 4, 2100],
  ];
  for (const [index, [outer, rows, cols, count]] of sizes.entries()) {
    const indices = (data: SeededData) => ({
      indices: data.integers(count, -1, rows).fill(2 ** 30, 5, 6),
    });
    for (const dtype of ['f32', cycle(mainTypes.slice(1), index), 'u4'] as const) {
      yield moveCase({ op: 'gather', dtype, outer, rows, cols, count }, indices);
    }
    yield moveCase({ op: 'scatter-add', outer, rows, cols, count }, indices, 1e-5);
  }
  // A table too large for the cache may be read ahead.
  const large = { outer: 1, rows: 270_000, cols: 1, count: 300 };
  yield moveCase({ op: 'gather', dtype: 'i32', ...large }, (data) => ({
    indices: data.integers(large.count, 0, large.rows - 1).fill(-1, 200, 201),
  }));
}

function plane(
  batch: number,
  side: number,
  channels: number,
  window: number,
  stride: number,
  padding: number,
): ConvGeometry {
  return {
    batch,
    size: [1, side, side + 1],
    channels,
    window: [1, window, window],
    stride: [1, stride, stride],
    padding: [0, padding, padding],
  };
}

const windowings: ConvGeometry[] = [
  plane(2, 9, 1, 3, 1, 1),
  plane(2, 8, 16, 2, 2, 0),
  plane(1, 7, 3, 5, 2, 2),
  plane(3, 5, 33, 1, 1, 0),
  plane(1, 9, 8, 2, 4, 3),
  plane(4, 14, 32, 3, 1, 1),
  {
    batch: 2,
    size: [4, 5, 6],
    channels: 2,
    window: [3, 2, 4],
    stride: [1, 2, 3],
    padding: [1, 0, 2],
  },
];

export function* rearrangeCases(): Iterable<Case> {
  yield* [...copyCases(), ...indexCases()];
  for (const [index, geometry] of windowings.entries()) {
    for (const [turn, dtype] of (
      ['f32', 'i8', cycle(mainTypes.slice(2), index)] as const
    ).entries()) {
      yield moveCase({ op: 'unfold', ...geometry, dtype, filled: (index + turn) % 2 === 0 });
    }
    yield moveCase({ op: 'fold', ...geometry }, undefined, 1e-5);
  }
}
