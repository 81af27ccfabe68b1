import {
  elementCount,
  type FoldSpec,
  type UnfoldSpec,
  type ConvGeometry,
  convOutputSize,
} from '@lowbit/core';
import { type Arrays, coordinates, pick } from '../arrays.ts';

/** For each tap of each patch, the pixel under it, or -1 for padding. */
function pixelsUnderTaps(spec: ConvGeometry): Float64Array {
  const { batch, size, window, stride, padding } = spec;
  const shape = [batch, ...convOutputSize(spec), ...window];
  return pick(elementCount(shape), (tap) => {
    const [image, ...rest] = coordinates(tap, shape);
    const at = size.map((_, axis) => rest[axis] * stride[axis] - padding[axis] + rest[3 + axis]);
    if (at.some((place, axis) => place < 0 || place >= size[axis])) return -1;
    return at.reduce((pixel, place, axis) => pixel * size[axis] + place, image);
  });
}

export function unfold(spec: UnfoldSpec, { x, fill }: Arrays): Arrays {
  const { channels, filled } = spec;
  const pixels = pixelsUnderTaps(spec);
  const y = pick(pixels.length * channels, (i) => {
    const pixel = pixels[Math.floor(i / channels)];
    return pixel >= 0 ? x[pixel * channels + (i % channels)] : filled ? fill[0] : 0;
  });
  return { y };
}

export function fold(spec: FoldSpec, { x }: Arrays): Arrays {
  const { batch, size, channels } = spec;
  const pixels = pixelsUnderTaps(spec);
  const sums = new Float64Array(batch * elementCount(size) * channels);
  for (let i = 0; i < x.length; i++) {
    const pixel = pixels[Math.floor(i / channels)];
    if (pixel >= 0) sums[pixel * channels + (i % channels)] += x[i];
  }
  return { y: Float32Array.from(sums) };
}
