import { bytesOf, type Driver, type GemmOperand, type Region, roundUp } from '@lowbit/core';
import { unavailable } from './gpu.ts';

/** Ragged sizes over more than one tile, so that packing, tiling and edges all take part. */
const [m, n, k] = [67, 35, 133];

function codes(length: number, stride: number): Int8Array {
  return new Int8Array(length).map((_, i) => i * stride + (i >> 5));
}

/** Refuses a GPU whose driver compiles or runs an exact int8 product wrongly. */
export async function checkKnownProduct(driver: Driver): Promise<void> {
  const [a, b] = [codes(m * k, 37), codes(n * k, 101)];
  const expected = new Int32Array(m * n).map((_, i) => {
    const [aStart, bStart] = [Math.floor(i / n) * k, (i % n) * k];
    let sum = 0;
    for (let depth = 0; depth < k; depth++) sum += a[aStart + depth] * b[bStart + depth];
    return sum;
  });
  const upload = (values: Int8Array | Int32Array): Region => {
    const { byteLength } = values;
    const region = { buffer: driver.alloc(roundUp(byteLength, 4)), byteOffset: 0, byteLength };
    driver.write(region, bytesOf(values));
    return region;
  };
  const operands = { a: upload(a), b: upload(b), c: upload(new Int32Array(m * n)) };
  const side: GemmOperand = { dtype: 'i8', layout: 'rows', scales: 'none', offsets: false };
  driver.kernels
    .gemm?.({ op: 'gemm', batch: 1, m, n, k, a: side, b: side, result: 'i32' })
    .launch(operands, {});
  const actual = new Int32Array((await driver.read(operands.c)).buffer);
  for (const { buffer } of Object.values(operands)) driver.free(buffer);
  const wrong = expected.findIndex((sum, i) => actual[i] !== sum);
  if (wrong < 0) return;
  throw unavailable(
    `${driver.info.name} got a known product wrong (${actual[wrong]}, not ${expected[wrong]}): ` +
      'update the GPU driver, or use another backend',
  );
}
