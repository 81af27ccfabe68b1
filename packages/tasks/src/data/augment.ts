import { randomBits, randomKey, type RandomSource } from '@lowbit/core';
import type { Labelled } from '@lowbit/io/labelled';

/**
 * The usual augmentation for CIFAR, in place: each image is mirrored with a chance of one half, and
 * shifted along both axes by up to an eighth of its size. Zeros come in at the edges.
 */
export function augmentImages(
  images: Labelled['values'],
  [height, width, channels]: NonNullable<Labelled['image']>,
  source: RandomSource,
): void {
  const { key0, key1 } = randomKey(source);
  const length = height * width * channels;
  let drawn = 0;
  const draw = (count: number) => randomBits(key0, key1, drawn++) % count;
  const shiftAlong = (size: number) => draw(2 * (size >> 3) + 1) - (size >> 3);
  for (let start = 0; start < images.length; start += length) {
    const original = images.slice(start, start + length);
    const [down, right, mirrored] = [shiftAlong(height), shiftAlong(width), draw(2) === 1];
    for (let y = 0, at = start; y < height; y++) {
      for (let x = 0; x < width; x++) {
        const row = y - down;
        const column = (mirrored ? width - 1 - x : x) - right;
        const inside = row >= 0 && row < height && column >= 0 && column < width;
        for (let channel = 0; channel < channels; channel++)
          images[at++] = inside ? original[(row * width + column) * channels + channel] : 0;
      }
    }
  }
}
