import {
  type ConvertSpec,
  decodeValues,
  encodeValues,
  scaledExponents,
  smallestScale,
} from '@lowbit/core';
import type { Arrays } from '../arrays.ts';

function scaleFor(largest: number): number {
  if (!Number.isFinite(largest)) return 1;
  if (largest < smallestScale) return 0;
  let scale = 1;
  while (largest / scale < 2 ** scaledExponents.least) scale /= 2;
  while (largest / scale >= 2 ** (scaledExponents.most + 1)) scale *= 2;
  return scale;
}

export function convert({ to, length, scaledRow }: ConvertSpec, { x }: Arrays): Arrays {
  const rounded = (values: ArrayLike<number>) => decodeValues(to, encodeValues(to, values), length);
  if (scaledRow === undefined) return { y: rounded(x) };
  const scales = new Float32Array(length / scaledRow);
  const scaled = new Float64Array(length);
  for (let row = 0; row < scales.length; row++) {
    const [start, end] = [row * scaledRow, (row + 1) * scaledRow];
    let largest = 0;
    for (let i = start; i < end; i++) largest = Math.max(largest, Math.abs(x[i]));
    scales[row] = scaleFor(largest);
    for (let i = start; i < end; i++) scaled[i] = scales[row] === 0 ? 0 : x[i] / scales[row];
  }
  return { y: rounded(scaled), scales };
}
