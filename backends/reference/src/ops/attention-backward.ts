import { type AttentionBackwardSpec, forwardSpecOf, type Scalars, withKeys } from '@lowbit/core';
import type { Arrays } from '../arrays.ts';
import { kvHeadOf, scoresOf } from './attention.ts';

export function attentionBackward(
  spec: AttentionBackwardSpec,
  inputs: Arrays,
  { scale }: Scalars,
): Arrays {
  const { queries, keys, dim, valueDim } = spec;
  const { q, k, v, out, dout, logSumExp } = inputs;
  const forward = withKeys(forwardSpecOf(spec));
  const [dq, dk, dv] = [q, k, v].map(({ length }) => new Float64Array(length));
  for (let row = 0; row < logSumExp.length; row++) {
    const head = Math.floor(row / queries);
    scoresOf(forward, inputs, scale, head, row % queries).forEach((score, index) => {
      const key = kvHeadOf(forward, head) * keys + index;
      const weight = Math.exp(score - logSumExp[row]);
      let slope = 0;
      for (let c = 0; c < valueDim; c++) {
        const gradient = dout[row * valueDim + c];
        slope += gradient * (v[key * valueDim + c] - out[row * valueDim + c]);
        dv[key * valueDim + c] += weight * gradient;
      }
      for (let d = 0; d < dim; d++) {
        dq[row * dim + d] += weight * slope * scale * k[key * dim + d];
        dk[key * dim + d] += weight * slope * scale * q[row * dim + d];
      }
    });
  }
  return { dq: new Float32Array(dq), dk: new Float32Array(dk), dv: new Float32Array(dv) };
}
