// Refuses a GPU whose driver compiles or runs a known problem wrongly.
import {
  bytesOf,
  type DriverKernel,
  type GemmOperand,
  type Region,
  roundUp,
  type Scalars,
} from '@lowbit/core';
import type { WebGpuDriver } from './driver.ts';
import { unavailable } from './gpu.ts';
import type { Allocation } from './queue.ts';

type Values = Int8Array | Int32Array | Float32Array;

function codes(length: number, stride: number): Int8Array {
  return new Int8Array(length).map((_, i) => ((i * stride + (i >> 5)) % 255) - 127);
}

function dot(a: Int8Array, aRow: number, b: Int8Array, bRow: number, length: number): number {
  let sum = 0;
  for (let i = 0; i < length; i++) sum += a[aRow * length + i] * b[bRow * length + i];
  return sum;
}

/** Gives the bytes of the last operand. */
async function run(
  driver: WebGpuDriver,
  kernel: DriverKernel<Allocation> | undefined,
  operands: Record<string, Values>,
  scalars: Scalars = {},
): Promise<ArrayBufferLike> {
  const regions = Object.entries(operands).map(([name, values]): [string, Region<Allocation>] => {
    const { byteLength } = values;
    const region = { buffer: driver.alloc(roundUp(byteLength, 4)), byteOffset: 0, byteLength };
    driver.write(region, bytesOf(values));
    return [name, region];
  });
  kernel?.launch(Object.fromEntries(regions), scalars);
  const { buffer } = await driver.read(regions[regions.length - 1][1]);
  for (const [, region] of regions) driver.free(region.buffer);
  return buffer;
}

function compare(
  { info }: WebGpuDriver,
  what: string,
  actual: Values,
  expected: Values,
  slack = 0,
) {
  const wrong = expected.findIndex((value, i) => !(Math.abs(actual[i] - value) <= slack));
  if (wrong < 0) return;
  throw unavailable(
    `${info.name} got a known ${what} wrong (${actual[wrong]}, not ${expected[wrong]}): ` +
      'update the GPU driver, or use another backend',
  );
}

async function checkProduct(driver: WebGpuDriver, largeTiles: boolean): Promise<void> {
  // Ragged sizes over more than one tile, so that packing, tiling and edges all take part.
  const [m, n, k] = [131, 68, 133];
  const [a, b] = [codes(m * k, 37), codes(n * k, 101)];
  const expected = new Int32Array(m * n).map((_, i) => dot(a, Math.floor(i / n), b, i % n, k));
  const side: GemmOperand = { dtype: 'i8', layout: 'rows', scales: 'none', offsets: false };
  const { tuning } = driver;
  if (largeTiles) driver.tuning = { ...tuning, minLargeTiles: 1 };
  const kernel = driver.kernels.gemm?.({
    op: 'gemm',
    batch: 1,
    m,
    n,
    k,
    a: side,
    b: side,
    result: 'i32',
  });
  driver.tuning = tuning;
  const actual = await run(driver, kernel, { a, b, c: new Int32Array(m * n) });
  compare(driver, 'product', new Int32Array(actual), expected);
}

async function checkAttention(driver: WebGpuDriver, dim: number): Promise<void> {
  const [queries, keys, scale] = [70, 100, 2 ** -15];
  const [q, k, v] = [codes(queries * dim, 37), codes(keys * dim, 101), codes(keys * dim, 59)];
  const expected = new Float32Array(queries * dim);
  for (let query = 0; query < queries; query++) {
    const weights = new Float64Array(keys).map((_, key) =>
      Math.exp(scale * dot(q, query, k, key, dim)),
    );
    const total = weights.reduce((sum, weight) => sum + weight);
    v.forEach((code, i) => {
      expected[query * dim + (i % dim)] += (weights[Math.floor(i / dim)] * code) / total;
    });
  }
  const kernel = driver.kernels.attention?.({
    ...{ op: 'attention', batch: 1, heads: 1, kvHeads: 1, queries, keys, dim, valueDim: dim },
    ...{ causal: false, precision: 'i8', queryGroup: queries, keyGroup: keys },
  });
  const [qScales, kScales, vScales] = [1, 1, dim].map((length) => new Float32Array(length).fill(1));
  const operands = { q, k, v, qScales, kScales, vScales, out: new Float32Array(queries * dim) };
  const actual = await run(driver, kernel, operands, { scale });
  // The weights are rounded to 7 bits.
  compare(driver, 'attention', new Float32Array(actual), expected, 3);
}

/** Tries the shaders that multiply bytes under the driver's tuning. */
export async function checkKnownResults(driver: WebGpuDriver): Promise<void> {
  await checkProduct(driver, true);
  if (!driver.tuning.matrices) return;
  await checkProduct(driver, false);
  for (const dim of [64, 128]) await checkAttention(driver, dim);
}
