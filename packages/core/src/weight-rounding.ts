// How a matrix of weights becomes codes.
import { type Expression, lazy, type Value } from './expression/expression.ts';
import { compute, computeAll, reduce, reduceAll } from './expression/run.ts';
import { codeType } from './ops/index.ts';
import type { QuantizedTensor, Scheme } from './quantized.ts';
import { concat } from './rearrange.ts';
import type { Tensor } from './tensor.ts';

/** About so many weights exist in f32 at a time. */
const slabElements = 2 ** 20;

/** Joins what `round` gives for each slab of rows. No scale may span rows. Call it inside a scope. */
export function inSlabs(
  { device, shape: [rows, cols] }: Tensor,
  round: (indices: Tensor) => QuantizedTensor,
): QuantizedTensor {
  const slab = Math.ceil(slabElements / cols);
  const parts = Array.from({ length: Math.ceil(rows / slab) }, (_, index) => {
    const length = Math.min(slab, rows - index * slab);
    const indices = Int32Array.from({ length }, (_, row) => index * slab + row);
    return device.scope(() => round(device.tensor(indices, [length], 'i32')));
  });
  const [first] = parts;
  if (parts.length === 1) return first;
  const joined = (key: 'codes' | 'scales' | 'offsets') =>
    concat(
      parts.map((part) => part[key] as Tensor),
      0,
    );
  const offsets = first.offsets && { offsets: joined('offsets') };
  return { scheme: first.scheme, codes: joined('codes'), scales: joined('scales'), ...offsets };
}

/**
 * The first guesses: how many steps the grid reaches below a group's least value, and above its
 * greatest. More than these lower the error of normal values by under 2%.
 */
const margins = [
  [0, 0],
  [0.15, -0.45],
  [-0.3, 0.15],
  [-0.15, -0.3],
  [0.6, -0.3],
  [-0.3, 0.6],
];

/** Every column gets this share of its group's mean importance, since samples miss some uses. */
const damping = 0.01;

/** `importance [groups, group]`, damped, with a sum of 1 in each group. */
function sharesOf(importance: Tensor): Tensor {
  const relative = lazy(importance).mul(lazy(reduce('sum', importance, [1])).inverseOrZero());
  const damped = compute(relative.add(damping / importance.shape[1]));
  return compute(lazy(damped).div(reduce('sum', damped, [1])));
}

/**
 * Affine codes for f32 `x [rows, cols]` in whole groups along its rows, with the least squared error
 * when columns weigh as `importance [cols]`. This is llama.cpp's search under an importance matrix:
 * each guess gives codes, and the best least-squares line through those gives the scale and offset.
 */
export function fittedQuantize(
  x: Tensor,
  scheme: Scheme,
  group: number,
  importance: Tensor,
): QuantizedTensor {
  const { device, shape } = x;
  const half = 2 ** (scheme.bits - 1);
  const codesOf = (inSteps: Expression) => inSteps.round().clamp(-half, half - 1);
  return device.scope(() => {
    const values = lazy(x.reshape([shape[0], shape[1] / group, group]));
    const shares = sharesOf(importance.reshape(values.shape.slice(1)));
    const mean = reduce('sum', values.mul(shares), [2]);
    const centred = lazy(compute(values.sub(mean)));
    const [above, below] = [centred, centred.mul(-1)].map((side) => reduce('max', side, [2]));
    const [scales, best] = [0, 0].map(() => device.zeros(mean.shape));
    const offsets = compute(mean);
    for (const [low, high] of margins) {
      device.scope(() => {
        const steps = 2 * half - 1 - low - high;
        const factor = compute(lazy(above).add(below).inverseOrZero().mul(steps));
        const codes = codesOf(
          centred.mulAdd(factor, compute(lazy(below).mulAdd(factor, low - half))),
        );
        const weighted = codes.mul(shares);
        const moments = [weighted, weighted.mul(codes), weighted.mul(centred)];
        const [meanCode, meanSquare, covariance] = reduceAll(
          moments.map((moment) => ['sum', moment]),
          [2],
        ).map((sum) => lazy(sum));
        const scale = compute(meanSquare.sub(meanCode.square()).inverseOrZero().mul(covariance));
        const offset = compute(lazy(mean).sub(meanCode.mul(scale)));
        // The line that explains the most variance leaves the least error.
        const explained = covariance.mul(scale);
        const ifBetter = (next: Value, old: Tensor) =>
          [explained.greater(best).select(next, old), old] as const;
        computeAll([ifBetter(scale, scales), ifBetter(offset, offsets), ifBetter(explained, best)]);
      });
    }
    const inSteps = values.sub(offsets).mul(compute(lazy(scales).inverseOrZero()));
    return {
      scheme,
      codes: compute(codesOf(inSteps), codeType(scheme)).reshape(shape),
      scales: scales.reshape([scales.length]),
      offsets: offsets.reshape([offsets.length]),
    };
  });
}
