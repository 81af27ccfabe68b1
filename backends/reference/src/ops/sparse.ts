import type { EdgeSoftmaxSpec, SddmmSpec, SpmmSpec } from '@lowbit/core';
import { type Arrays, clamp, coordinates, tabulate } from '../arrays.ts';

function edgesOf(rowStarts: ArrayLike<number>, row: number, edges: number): number[] {
  const [first, end] = [clamp(rowStarts[row], 0, edges), clamp(rowStarts[row + 1], 0, edges)];
  return Array.from({ length: Math.max(0, end - first) }, (_, i) => first + i);
}

export function spmm(spec: SpmmSpec, inputs: Arrays): Arrays {
  const { batch, rows, sources, edges, heads, cols } = spec;
  const { rowStarts, columns, x, weights, edgeIds, rowScales, colScales } = inputs;
  const width = heads * cols;
  const y = new Float32Array(batch * rows * width);
  for (let line = 0; line < batch * rows; line++) {
    const [matrix, row] = coordinates(line, [batch, rows]);
    const sums = new Float64Array(width);
    for (const edge of edgesOf(rowStarts, row, edges)) {
      const start = (matrix * sources + columns[edge]) * width;
      const id = spec.edgeIds ? edgeIds[edge] : edge;
      for (let j = 0; j < width; j++) {
        sums[j] +=
          (spec.weights === 'none' ? 1 : weights[id * heads + Math.floor(j / cols)]) * x[start + j];
      }
    }
    const rowScale = spec.rowScales ? rowScales[row] : 1;
    y.set(
      sums.map((sum, j) => sum * rowScale * (spec.colScales ? colScales[j] : 1)),
      line * width,
    );
  }
  return { y };
}

export function sddmm(spec: SddmmSpec, inputs: Arrays): Arrays {
  const { rows, edges, heads, cols } = spec;
  const { rowStarts, columns, a, b } = inputs;
  const [aScale, bScale] = spec.features === 'f32' ? [1, 1] : [inputs.aScale[0], inputs.bScale[0]];
  const y = new Float32Array(edges * heads);
  for (let row = 0; row < rows; row++) {
    for (const edge of edgesOf(rowStarts, row, edges)) {
      const perHead = tabulate(heads, (head) => {
        const [i, j] = [(row * heads + head) * cols, (columns[edge] * heads + head) * cols];
        if (spec.combine === 'add') return aScale * a[i] + bScale * b[j];
        let sum = 0;
        for (let d = 0; d < cols; d++) sum += a[i + d] * b[j + d];
        return aScale * bScale * sum;
      });
      y.set(perHead, edge * heads);
    }
  }
  return { y };
}

export function edgeSoftmax(
  { rows, edges, heads, pass }: EdgeSoftmaxSpec,
  { rowStarts, x, dy }: Arrays,
): Arrays {
  const y = new Float32Array(edges * heads);
  for (let line = 0; line < rows * heads; line++) {
    const places = edgesOf(rowStarts, Math.floor(line / heads), edges).map(
      (edge) => edge * heads + (line % heads),
    );
    if (pass === 'forward') {
      const max = places.reduce((largest, i) => Math.max(largest, x[i]), -Infinity);
      const total = places.reduce((sum, i) => sum + Math.exp(x[i] - max), 0);
      for (const i of places) y[i] = Math.exp(x[i] - max) / total;
    } else {
      const mean = places.reduce((sum, i) => sum + x[i] * dy[i], 0);
      for (const i of places) y[i] = x[i] * (dy[i] - mean);
    }
  }
  return { y };
}
