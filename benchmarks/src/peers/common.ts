import { type DeviceInfo, LowbitError, Tensor } from '@lowbit/core';
import { areLarge, onOracle } from '../checks/oracle.ts';
import type { Params } from '../params.ts';
import type { Inputs } from '../workload.ts';
import { int8Operand } from '../workloads/gemm.ts';

export function peerInfo(library: string, version: string, threads: number): DeviceInfo {
  return {
    backend: `peer:${library}`,
    name: `${library} ${version}`,
    variant: '',
    kind: 'hardware',
    threads,
    maxTensorBytes: Infinity,
    details: { version },
  };
}

/** Swaps the axes of each `[rows, cols]` matrix in `values`, whose entries are runs of `width`. */
export function transposed<Values extends Float32Array | Int8Array | Uint8Array>(
  values: Values,
  rows: number,
  cols: number,
  width = 1,
): Values {
  const swapped = values.slice() as Values;
  for (let start = 0; start < values.length; start += rows * cols * width) {
    for (let row = 0; row < rows; row++) {
      for (let col = 0; col < cols; col++) {
        const [from, to] = [start + (row * cols + col) * width, start + (col * rows + row) * width];
        for (let i = 0; i < width; i++) swapped[to + i] = values[from + i];
      }
    }
  }
  return swapped;
}

export interface Int8Product {
  a: Int8Array;
  b: Int8Array;
  /** Turns the sums of codes `[m, n]` into `c`. Peers are not timed on this; lowbit's kernels are. */
  scale(sums: ArrayLike<number>): Float32Array;
}

/** The very codes that `gemm/int8` multiplies. */
export async function int8Product(inputs: Inputs): Promise<Int8Product> {
  const [a, b] = await Promise.all(
    [inputs.a, inputs.b].map((tensor) =>
      onOracle(areLarge(inputs), (device) => {
        const operand = int8Operand(device, tensor);
        if (!(operand instanceof Tensor)) return { codes: operand.codes, scales: operand.scales };
        return { codes: operand, scales: device.tensor(new Float32Array(tensor.shape[0]).fill(1)) };
      }),
    ),
  );
  const [rowScales, colScales, n] = [a.scales, b.scales, b.scales.length];
  return {
    a: new Int8Array(a.codes),
    b: new Int8Array(b.codes),
    scale(sums) {
      const c = new Float32Array(sums.length);
      for (let row = 0, i = 0; i < c.length; row++) {
        for (let col = 0; col < n; col++, i++) c[i] = sums[i] * rowScales[row] * colScales[col];
      }
      return c;
    },
  };
}

/** What to add to the scores `[queries, keys]` so that the last query sees every key. */
export function causalMask(queries: number, keys: number): Float32Array {
  const mask = new Float32Array(queries * keys);
  for (let query = 0; query < queries; query++) {
    mask.fill(-1e30, query * keys + Math.max(0, query + keys - queries + 1), (query + 1) * keys);
  }
  return mask;
}

/** Libraries differ on a query that sees no key, and lowbit's rule is not theirs to match. */
export function checkEveryQuerySees({ causal, seq, keys }: Params): void {
  if (causal && seq > keys)
    throw new LowbitError('unsupported', 'it leaves undefined a query that sees no key');
}
