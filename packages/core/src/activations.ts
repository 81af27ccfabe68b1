// Expressions that the layers and the methods share.
import { type Expression, lazy, type Value } from './expression/expression.ts';
import { compute, reduce } from './expression/run.ts';
import type { Tensor } from './tensor.ts';

/** `1 + exp(-x)`, kept within f32's range. */
const logisticDivisor = (x: Value) => lazy(x).mul(-1).min(80).exp().add(1);

export const logistic = (x: Value): Expression => lazy(1).div(logisticDivisor(x));

export const silu = (x: Value): Expression => lazy(x).div(logisticDivisor(x));

export const defaultRmsEps = 1e-5;

/** `1 / sqrt(mean(x²) + eps)` of each row, as `[..., 1]`. Call it inside a scope. */
export function inverseRms(x: Expression, eps = defaultRmsEps): Tensor {
  const meanSquares = lazy(reduce('sum', x.square(), [-1])).div(x.shape[x.shape.length - 1]);
  return compute(lazy(1).div(meanSquares.add(eps).sqrt()));
}
