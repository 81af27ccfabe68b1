// Stands in for the reference's `gemm` where a method goes on working with a product, so that
// every element is needed and the plain triple loop would take minutes.
import {
  decodeValues,
  type DriverKernel,
  type GemmSpec,
  operandsOf,
  type WideningGemmSpec,
} from '@lowbit/core';
import { decodeRow, type Factor, type Product, productOf } from './factors.ts';

function decoded(factor: Factor): Float32Array {
  const { rows, depth } = factor;
  const values = new Float32Array(rows * depth);
  for (let row = 0; row < rows; row++) decodeRow(factor, row, values.subarray(row * depth));
  return values;
}

/** Two rows by four columns at a time, which shares the loads. */
function wholeProduct(product: Product): Float32Array {
  const [m, n, k] = [product.a.rows, product.b.rows, product.a.depth];
  const [a, b] = [decoded(product.a), decoded(product.b)];
  const c = new Float32Array(m * n);
  const startsFrom = (first: number, count: number) =>
    [0, 1, 2, 3].map((i) => Math.min(first + i, count - 1) * k);
  for (let col = 0; col < n; col += 4) {
    const [b0, b1, b2, b3] = startsFrom(col, n);
    for (let row = 0; row < m; row += 2) {
      const [a0, a1] = [row * k, Math.min(row + 1, m - 1) * k];
      let [p0, p1, p2, p3, q0, q1, q2, q3] = [0, 0, 0, 0, 0, 0, 0, 0];
      for (let i = 0; i < k; i++) {
        const p = a[a0 + i];
        const q = a[a1 + i];
        p0 += p * b[b0 + i];
        q0 += q * b[b0 + i];
        p1 += p * b[b1 + i];
        q1 += q * b[b1 + i];
        p2 += p * b[b2 + i];
        q2 += q * b[b2 + i];
        p3 += p * b[b3 + i];
        q3 += q * b[b3 + i];
      }
      const sums = [p0, p1, p2, p3, q0, q1, q2, q3];
      for (let i = 0; i < 8; i++) {
        if (row + (i >> 2) < m && col + (i & 3) < n)
          c[(row + (i >> 2)) * n + col + (i & 3)] = sums[i];
      }
    }
  }
  return c;
}

/** For one matrix and an f32 result, with no scales along the summed axis. */
export function wholeProductKernel(spec: GemmSpec | WideningGemmSpec): DriverKernel<Uint8Array> {
  return {
    launch(regions, scalars) {
      const inputs = Object.entries(operandsOf(spec)).filter(([name]) => name !== 'c');
      const operands = Object.fromEntries(
        inputs.map(([name, { dtype, length }]) => [
          name,
          decodeValues(dtype, regions[name].buffer.subarray(regions[name].byteOffset), length),
        ]),
      );
      const c = wholeProduct(productOf({ spec, operands, scalars }));
      regions.c.buffer.set(new Uint8Array(c.buffer), regions.c.byteOffset);
    },
  };
}
