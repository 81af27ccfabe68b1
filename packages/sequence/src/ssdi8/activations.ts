import type { Expression, Tensor } from '@lowbit/core';
import { rmsNorm } from '@lowbit/core/layer-ops';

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

/** Each of `groups` equal parts of each row over its own root mean square. Call it inside a scope. */
export function rmsNormalized(x: Tensor, groups: number): Tensor {
  const size = x.shape[x.shape.length - 1] / groups;
  // The norm's weights are folded into the projection that follows.
  const ones = x.device.tensor(new Float32Array(size).fill(1));
  return rmsNorm(x.reshape([x.length / size, size]), ones).y.reshape(x.shape);
}
