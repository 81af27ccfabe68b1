// GPTQ (Frantar et al., ICLR 2023), on the host: columns are rounded in order, and each one's error is
// spread over those that are left, so that outputs change least on the calibration inputs.
import { roundTiesToEven } from './half.ts';

const damping = 0.01;
const limit = 7;

/**
 * Columns of the upper triangular R with `R transpose(R)` = the damped moments. Its inverse is the
 * factor that GPTQ spreads errors by, so the inverse itself is never needed.
 */
function upperFactor(moments: Float32Array, size: number): Float64Array[] {
  let trace = 0;
  for (let i = 0; i < size; i++) trace += moments[i * size + i];
  const columns = Array.from({ length: size }, (_, j) => {
    const column = Float64Array.from(moments.subarray(j * size, j * size + j + 1));
    column[j] += (damping * trace) / size || 1;
    return column;
  });
  for (let j = size - 1; j >= 0; j--) {
    const column = columns[j];
    for (const later of columns.slice(j + 1)) {
      const factor = later[j];
      for (let i = 0; i <= j; i++) column[i] -= factor * later[i];
    }
    const pivot = Math.sqrt(column[j]);
    for (let i = 0; i <= j; i++) column[i] /= pivot;
  }
  return columns;
}

/** Column `j`'s weight, moved to make up for the errors of the first `done` columns. */
function adjusted(
  weight: number,
  errors: Float64Array,
  done: number,
  column: Float64Array,
): number {
  let sum = 0;
  for (let i = 0; i < done; i++) sum += errors[i] * column[i];
  return weight + sum / column[column.length - 1];
}

/**
 * 4-bit codes for `weights [out, features]`, and scales `[groups, out]` for runs of `groupSize`
 * features. `moments` is the sum of `x transpose(x)` over the inputs.
 */
export function gptq(
  weights: Float32Array,
  moments: Float32Array,
  features: number,
  groupSize: number,
) {
  const out = weights.length / features;
  const factor = upperFactor(moments, features);
  const codes = new Int8Array(weights.length);
  const scales = new Float32Array(Math.ceil(features / groupSize) * out);
  const errors = new Float64Array(features);
  for (let row = 0; row < out; row++) {
    const own = weights.subarray(row * features, (row + 1) * features);
    for (let start = 0; start < features; start += groupSize) {
      const group = own.subarray(start, start + groupSize);
      const scale = Math.fround(Math.max(...group.map(Math.abs)) / limit);
      scales[(start / groupSize) * out + row] = scale;
      for (let j = start; j < start + group.length; j++) {
        const scaled = scale > 0 ? adjusted(own[j], errors, j, factor[j]) / scale : 0;
        const code = Math.max(-limit, Math.min(limit, roundTiesToEven(scaled)));
        codes[row * features + j] = code;
        errors[j] = own[j] - code * scale;
      }
    }
  }
  return { codes, scales };
}
