// Attention as its two products and a softmax, for dropout on the weights and for recipes that
// quantize those products. The tape keeps every weight.
import { lengthsOn, type TrainingOptions, withoutPadding } from '@lowbit/attention';
import { arange, compute, lazy, type Tensor } from '@lowbit/core';
import type { Heads } from '../attention.ts';
import { softmax } from '../functions.ts';
import { gather } from '../indexing.ts';
import { operation } from '../tape.ts';
import type { Variable } from '../variable.ts';
import type { Dropout } from './dropout.ts';
import type { HeadProduct } from './head-product.ts';

/** Far enough below any score that its weight is 0, and finite, as every backend needs. */
const hidden = -1e30;

/** A copy of each K/V head for each of the query heads that share it. */
function repeatHeads(x: Variable, heads: number): Variable {
  const group = heads / x.shape[1];
  if (group === 1) return x;
  const sources = Int32Array.from({ length: heads }, (_, head) => head / group);
  return gather(x, x.device.tensor(sources, [heads], 'i32'), 1);
}

function clearPadding(input: Variable, lengths: Tensor): Variable {
  return operation([input], (x) => ({
    value: withoutPadding(x.lazy, lengths),
    saved: lengths,
    backward: (dy) => [withoutPadding(dy, lengths)],
  }));
}

function masked(products: Variable, scale: number, causal: boolean, lengths?: Tensor): Variable {
  return operation([products], ({ lazy: scores, device, shape }) => {
    const [queries, keys] = shape.slice(-2);
    const mask = () => {
      const last = causal
        ? lazy(arange(device, queries).reshape([queries, 1])).add(keys - queries)
        : lazy(keys);
      const lastSeen = lengths ? last.min(lazy(lengths).sub(1)) : last;
      return compute(lastSeen.less(arange(device, keys)).mul(hidden));
    };
    return {
      value: causal || lengths ? scores.mulAdd(scale, mask()) : scores.mul(scale),
      backward: (dy) => [lazy(dy).mul(scale)],
    };
  });
}

/** Call it inside `scoped`. A sequence without keys gives zeros, as its values are cleared. */
export function unfusedAttention(
  [q, ...given]: Heads,
  { causal = false, scale = q.shape[3] ** -0.5, keyLengths }: TrainingOptions,
  { scores, mixing, dropout }: { scores: HeadProduct; mixing: HeadProduct; dropout?: Dropout },
): Variable {
  const [batch, heads] = q.shape;
  const lengths = lengthsOn(q.device, keyLengths, { batch, keys: given[0].shape[2] });
  const [k, v] = given.map((x) => repeatHeads(lengths ? clearPadding(x, lengths) : x, heads));
  const weights = softmax(masked(scores.forward(q, k), scale, causal, lengths));
  return mixing.forward(dropout?.forward(weights) ?? weights, v, { transposeB: true });
}
