// Products too large for the reference, where threads keep their parts of b over rounds. All values
// are small whole numbers, so f32 is exact and `c v = a (bᵀ v)` must hold to the last bit.
import { type Device, integerRange, isFloat, mm, uniformValues } from '@lowbit/core';
import { expect } from 'vitest';

const integers = (length: number, stream: number, [low, high]: number[]) =>
  uniformValues(length, { seed: 5, stream }).map((u) => low + Math.floor(u * (high - low + 1)));

/** One side, and its value at a row of the batch and a depth. A `type` of `i4/32` has blocks of 32. */
function sideOf(device: Device, type, [batch, rows, k], transposed: boolean, stream: number) {
  const [dtype, block] = type.split('/');
  const codes = integers(batch * rows * k, stream, integerRange(dtype === 'i1' ? 'i1' : 'i4'));
  const tensor = device.tensor(codes, transposed ? [batch, k, rows] : [batch, rows, k], dtype);
  const indexOf = (row: number, depth: number) =>
    transposed ? (Math.floor(row / rows) * k + depth) * rows + (row % rows) : row * k + depth;
  if (isFloat(dtype)) return { operand: tensor, at: (row, depth) => codes[indexOf(row, depth)] };
  const groups = block ? Math.ceil(codes.length / block) : batch * rows;
  const scales = integers(groups, stream + 1, [1, 2]);
  const offsets = integers(groups, stream + 2, [-2, 2]);
  const per = block ? { block: Number(block) } : transposed ? 'column' : 'row';
  return {
    operand: {
      scheme: { kind: 'affine', bits: 8, per } as const,
      codes: tensor,
      scales: device.tensor(scales),
      offsets: device.tensor(offsets),
    },
    at(row: number, depth: number) {
      const index = indexOf(row, depth);
      const group = block ? Math.floor(index / block) : row;
      return codes[index] * scales[group] + offsets[group];
    },
  };
}

function total(count: number, term: (i: number) => number): number {
  let sum = 0;
  for (let i = 0; i < count; i++) sum += term(i);
  return sum;
}

export const largeProducts = [
  ['i8', false, [1, 530, 600, 2300]],
  ['i8', true, [1, 530, 600, 2300]],
  ['i4', true, [2, 513, 531, 2100]],
  ['i4', false, [3, 200, 300, 700]],
  ['i4', false, [1, 530, 600, 2300]],
  ['i1', false, [1, 300, 1100, 1030]],
  ['i4 by i1', false, [2, 530, 1100, 1030]],
  ['i4 by i1', true, [1, 131, 1030, 2100]],
  ['f32', false, [2, 530, 300, 700]],
  ['f32', true, [1, 2100, 300, 600]],
  ['bf16', false, [1, 530, 300, 1100]],
  ['bf16', true, [1, 530, 330, 1101]],
  ['f32 by i4/32', true, [1, 530, 330, 600]],
  // Few enough rows for b to be streamed: in several steps, matrices, slabs and blocks of rows.
  ['i8', false, [2, 45, 531, 2301]],
  ['i8', false, [1, 330, 420, 2003]],
  ['i8', false, [1, 280, 330, 4001]],
  ['i8 by i4', false, [1, 19, 1001, 777]],
  ['f32', false, [1, 37, 301, 1101]],
  ['bf16', false, [1, 70, 301, 1101]],
  ['f32 by i4/32', false, [1, 23, 330, 600]],
  ['i8/32 by i4/64', false, [2, 200, 130, 2112]],
  ['i8/32 by i4/32', false, [1, 5, 1030, 1056]],
] as const;

export async function expectExactProduct(device: Device, dtypes, transposed, [batch, m, n, k]) {
  const [aType, bType = aType] = dtypes.split(' by ');
  const a = sideOf(device, aType, [batch, m, k], transposed, 0);
  const b = sideOf(device, bType, [batch, n, k], transposed, 3);
  const c = await mm(a.operand, b.operand, {
    transposeA: transposed,
    transposeB: !transposed,
  }).read();
  const v = integers(n, 6, [1, 9]);
  for (let matrix = 0; matrix < batch; matrix++) {
    const mixed = Array.from({ length: k }, (_, depth) =>
      total(n, (column) => b.at(matrix * n + column, depth) * v[column]),
    );
    const rows = Array.from({ length: m }, (_, row) => matrix * m + row);
    expect(rows.map((row) => total(n, (column) => c[row * n + column] * v[column]))).toEqual(
      rows.map((row) => total(k, (depth) => a.at(row, depth) * mixed[depth])),
    );
  }
}
