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

/** The same, but each epoch's samples are sorted by length into batches, and those are shuffled. */
export function batchOrderByLength(
  lengths: readonly number[],
  size: number,
  source: RandomSource,
): (batch: number) => Int32Array {
  const batches = Math.max(Math.floor(lengths.length / size), 1);
  const samplesOf = batchOrder(lengths.length, batches * size, source);
  let current: { epoch: number; sorted: Int32Array; places: Int32Array } | undefined;
  return (batch) => {
    const epoch = Math.floor(batch / batches);
    if (current?.epoch !== epoch) {
      const sorted = samplesOf(epoch).sort((a, b) => lengths[a] - lengths[b]);
      const stream = (source.stream ?? 0) + 1;
      current = { epoch, sorted, places: shuffled(batches, { ...source, stream, step: epoch }) };
    }
    const first = current.places[batch % batches] * size;
    return current.sorted.slice(first, first + size);
  };
}
