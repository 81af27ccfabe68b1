import { randomBits, randomKey, type RandomSource } from '@lowbit/core';

/** `0 … count - 1` in a seeded order. */
export function shuffled(count: number, source: RandomSource): Int32Array {
  const { key0, key1 } = randomKey(source);
  const order = new Int32Array(count);
  for (let i = 0; i < count; i++) {
    const place = randomBits(key0, key1, i) % (i + 1);
    order[i] = order[place];
    order[place] = i;
  }
  return order;
}

/** Gives the samples of any batch, with each epoch shuffled anew. */
export function batchOrder(
  count: number,
  size: number,
  source: RandomSource,
): (batch: number) => Int32Array {
  let current: { epoch: number; order: Int32Array } | undefined;
  return (batch) =>
    new Int32Array(size).map((_, index) => {
      const position = batch * size + index;
      const epoch = Math.floor(position / count);
      if (current?.epoch !== epoch)
        current = { epoch, order: shuffled(count, { ...source, step: epoch }) };
      return current.order[position % count];
    });
}
