import { bytesOf, codeTable, fromBf16, toBf16 } from '@lowbit/core';

const [firstBucket, lastBucket] = [toBf16(2 ** -23), toBf16(1)];
const [floats, buckets] = [512, 3072];

/** The kernels' `BucketedTable`, which finds an 8-bit code with two look-ups and no search. */
export function bucketedTable(name: 'dynamic-signed' | 'dynamic-unsigned'): Uint8Array {
  const { values, midpoints } = codeTable(name, 8);
  const table = new Uint8Array(4 * floats + buckets);
  table.set(bytesOf(Float32Array.of(...values, ...midpoints, Infinity)));
  for (let bucket = firstBucket; bucket <= lastBucket + 1; bucket++) {
    // An odd bucket of a signed table has the negatives of the one below it.
    const negative = name === 'dynamic-signed' && bucket % 2 === 1;
    const lowest = negative ? -fromBf16(bucket + 1) : fromBf16(bucket);
    table[4 * floats + bucket - firstBucket] = midpoints.findLastIndex((mid) => mid < lowest) + 1;
  }
  return table;
}
