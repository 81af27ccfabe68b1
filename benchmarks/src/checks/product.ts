// Checks every element of a matrix product in time proportional to its operands, by Freivalds's
// method: if c = a * transpose(b), then c * r = a * (transpose(b) * r) for any vector r.
import { errorMetrics, type GemmSpec, randomBits, uniformValues } from '@lowbit/core';
import type { Verdict } from '../workload.ts';
import { compare, rootMeanSquare } from './compare.ts';
import type { Launch } from './on-reference.ts';

/** `c[m, n] = a[m, k] * transpose(b[n, k])`. */
export interface Product {
  m: number;
  n: number;
  k: number;
  a: Float32Array;
  b: Float32Array;
}

export interface ProductOutput {
  label: string;
  actual: Float32Array;
  /** With the operands as the method rounds them. */
  expected: Product;
  exact: Product;
  /** See `Comparison`. */
  share?: number;
}

const probeCount = 4;
const sampledEntries = 2048;

/** The product that a recorded launch asks for, with its codes decoded. */
export function productOf({ spec, operands }: Launch<GemmSpec>): Product {
  const { m, n, k } = spec;
  const decode = (name: 'a' | 'b', rows: number) => {
    const { layout, scales } = spec[name];
    const stored = operands[name];
    const [rowStride, stride] = layout === 'transposed' ? [1, rows] : [k, 1];
    const values = new Float32Array(rows * k);
    for (let row = 0; row < rows; row++) {
      const group = scales === 'row' ? row : 0;
      const scale = operands[`${name}Scales`]?.[group] ?? 1;
      const offset = operands[`${name}Offsets`]?.[group] ?? 0;
      for (let i = 0; i < k; i++)
        values[row * k + i] = stored[row * rowStride + i * stride] * scale + offset;
    }
    return values;
  };
  return { m, n, k, a: decode('a', m), b: decode('b', n) };
}

/** `matrix [rows, cols]` times each of `probes [probeCount, cols]`, as `[rows, probeCount]`. */
function project(matrix: Float32Array, cols: number, probes: Float64Array): Float64Array {
  const projected = new Float64Array((matrix.length / cols) * probeCount);
  for (let slot = 0; slot < projected.length; slot++) {
    const row = Math.floor(slot / probeCount) * cols;
    const probe = (slot % probeCount) * cols;
    let total = 0;
    for (let i = 0; i < cols; i++) total += matrix[row + i] * probes[probe + i];
    projected[slot] = total;
  }
  return projected;
}

function projectProduct({ n, k, a, b }: Product, probes: Float64Array): Float64Array {
  const mixed = new Float64Array(probeCount * k);
  for (let probe = 0; probe < probeCount; probe++) {
    for (let row = 0; row < n; row++) {
      const weight = probes[probe * n + row];
      for (let i = 0; i < k; i++) mixed[probe * k + i] += weight * b[row * k + i];
    }
  }
  return project(a, k, mixed);
}

function faultOf(
  { label, actual, expected, exact, share }: ProductOutput,
  slack: number,
): string | undefined {
  const { m, n, k, a, b } = expected;
  if (actual.length !== m * n) return `${label} has ${actual.length} values, not ${m * n}`;
  // No weight is near zero, so no element is overlooked.
  const probes = Float64Array.from(uniformValues(probeCount * n, { seed: 1 }), (uniform) =>
    uniform < 0.5 ? -0.5 - 2 * uniform : 2 * uniform - 0.5,
  );
  return compare({
    label,
    actual: project(actual, n, probes),
    expected: projectProduct(expected, probes),
    exact: projectProduct(exact, probes),
    width: probeCount,
    where: (row) => `row ${row}`,
    slack,
    share,
    noise: 1e-6 * rootMeanSquare(a) * rootMeanSquare(b) * Math.sqrt(n * k),
  });
}

/** Pairs of an actual and an exact entry: all of a small product, and a sample of a large one. */
function entriesOf({ actual, exact: { m, n, k, a, b } }: ProductOutput): [number, number][] {
  return Array.from({ length: Math.min(m * n, sampledEntries) }, (_, draw) => {
    const index = m * n > sampledEntries ? randomBits(1, 2, draw) % (m * n) : draw;
    const [row, col] = [Math.floor(index / n) * k, (index % n) * k];
    let total = 0;
    for (let i = 0; i < k; i++) total += a[row + i] * b[col + i];
    return [actual[index], total];
  });
}

/** The error is that of the least accurate product. */
export function checkProducts(outputs: readonly ProductOutput[], slack: number): Verdict {
  const errors = outputs.map(entriesOf).map((entries) =>
    errorMetrics(
      entries.map(([actual]) => actual),
      entries.map(([, exact]) => exact),
    ),
  );
  return {
    wrong: outputs.map((output) => faultOf(output, slack)).find(Boolean),
    error: errors.reduce((worst, error) => (error.relativeL1 > worst.relativeL1 ? error : worst)),
  };
}
