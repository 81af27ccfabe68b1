import { bytesOf, type Region } from '@lowbit/core';
import type { Address } from './addon.ts';
import type { CudaDriver } from './driver.ts';

/**
 * An integer product with partial tiles, against sums made on the host. It takes in uploads, the
 * panel pipeline and the tensor cores' layouts, so a GPU that fails it is never offered.
 */
export async function checkKnownProduct(driver: CudaDriver): Promise<void> {
  const [m, n, k] = [37, 41, 208];
  const a = Int8Array.from({ length: m * k }, (_, i) => (i * i) % 251);
  const b = Int8Array.from({ length: n * k }, (_, i) => (i * 89) % 257);
  const [aRegion, bRegion, cRegion] = [a.length, b.length, 4 * m * n].map(
    (byteLength): Region<Address> => ({
      buffer: driver.alloc(byteLength),
      byteOffset: 0,
      byteLength,
    }),
  );
  driver.write(aRegion, bytesOf(a));
  driver.write(bRegion, bytesOf(b));
  const side = { dtype: 'i8', layout: 'rows', scales: 'none', offsets: false } as const;
  driver
    .prepare({ op: 'gemm', batch: 1, m, n, k, a: side, b: side, result: 'i32' })
    .launch({ a: aRegion, b: bRegion, c: cRegion }, {});
  const c = new Int32Array((await driver.read(cRegion)).buffer);
  for (const { buffer } of [aRegion, bRegion, cRegion]) driver.free(buffer);
  c.forEach((actual, index) => {
    const [row, col] = [Math.floor(index / n), index % n];
    let expected = 0;
    for (let i = 0; i < k; i++) expected += a[row * k + i] * b[col * k + i];
    if (actual !== expected) {
      throw new Error(`its self-check gave ${actual} for a sum that is ${expected}`);
    }
  });
}
