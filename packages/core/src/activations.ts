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

/** `log(1 + exp(x))`. Small results come from a series, as `1 + exp(x)` would lose their digits. */
export function softplus(x: Expression): Expression {
  const small = x.abs().mul(-1).exp();
  const series = small
    .mulAdd(-1 / 4, 1 / 3)
    .mulAdd(small, -1 / 2)
    .mulAdd(small, 1)
    .mul(small);
  return small.less(0.05).select(series, small.add(1).log()).add(x.max(0));
}
