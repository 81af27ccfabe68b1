// Formulas that the layers, the methods and the fused ops share.
import { type Expression, lazy, type Value } from './expression/expression.ts';

/** `1 + exp(-x)`, kept within f32's range. */
const logisticDivisor = (x: Value) => lazy(x).mul(-1).min(80).exp().add(1);

export const logistic = (x: Value): Expression => lazy(1).div(logisticDivisor(x));

export const silu = (x: Value): Expression => lazy(x).div(logisticDivisor(x));

/** SiLU and its derivative, from one exponential. */
export function siluWithSlope(x: Value): Record<'value' | 'slope', Expression> {
  const sigmoid = logistic(x);
  const value = sigmoid.mul(x);
  return { value, slope: value.mulAdd(lazy(1).sub(sigmoid), sigmoid) };
}
