import {
  type CopySpec,
  elementCount,
  type GatherSpec,
  type PasteSpec,
  type ScatterAddSpec,
} from '@lowbit/core';
import { type Arrays, coordinates, pick } from '../arrays.ts';

export function copy({ offset, shape, strides }: CopySpec, { x }: Arrays): Arrays {
  const sourceOf = (i: number) =>
    coordinates(i, shape).reduce((index, at, axis) => index + at * strides[axis], offset);
  return { y: pick(elementCount(shape), (i) => x[sourceOf(i)]) };
}

export function paste({ length, targetLength, offset }: PasteSpec, { x, y }: Arrays): Arrays {
  const pasted = Float64Array.from(y);
  for (let i = 0; i < x.length; i++)
    pasted[Math.floor(i / length) * targetLength + offset + (i % length)] = x[i];
  return { y: pasted };
}

/** Where in the table an element of the picked rows comes from, if anywhere. */
function tableIndex(
  { outer, rows, cols, count }: GatherSpec | ScatterAddSpec,
  indices: ArrayLike<number>,
  flat: number,
) {
  const [matrix, picked, col] = coordinates(flat, [outer, count, cols]);
  const row = indices[picked];
  return row >= 0 && row < rows ? (matrix * rows + row) * cols + col : undefined;
}

export function gather(spec: GatherSpec, { x, indices }: Arrays): Arrays {
  const y = pick(spec.outer * spec.count * spec.cols, (i) => {
    const index = tableIndex(spec, indices, i);
    return index === undefined ? 0 : x[index];
  });
  return { y };
}

export function scatterAdd(spec: ScatterAddSpec, { x, indices }: Arrays): Arrays {
  const y = new Float32Array(spec.outer * spec.rows * spec.cols);
  for (let i = 0; i < x.length; i++) {
    const index = tableIndex(spec, indices, i);
    if (index !== undefined) y[index] += x[i];
  }
  return { y };
}
