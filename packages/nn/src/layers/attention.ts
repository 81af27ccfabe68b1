import { arange, badInput, checkInteger, checkOptions, compute, lazy } from '@lowbit/core';
import { checkArity, checkFlags, checkOneInput, checkSizes } from '@lowbit/fqt/options';
import { matmul, permute, reshape, softmax } from '../functions.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { operation, scoped } from '../tape.ts';
import { type Input, type Variable, variableOf } from '../variable.ts';
import { HeadProduct } from './head-product.ts';
import { Linear } from './products.ts';

/** Far enough below any score that its weight is 0, and finite, as every backend needs. */
const hidden = -1e30;

/**
 * Trainable f32 attention over `[..., tokens, dim]`. With `causal`, the last query sees all keys
 * and each earlier one sees one fewer.
 */
export function dotProductAttention(
  q: Input,
  k: Input,
  v: Input,
  options: { causal?: boolean } = {},
): Variable {
  checkArity('dotProductAttention', arguments.length, 4, 'the last is { causal }');
  checkOptions('dotProductAttention', options, ['causal']);
  const { causal = false } = options;
  checkFlags({ causal });
  return attend(variableOf(q), k, v, causal, [matmul, matmul]);
}

type Product = typeof matmul;

function attend(
  q: Input,
  k: Input,
  v: Input,
  causal: boolean,
  [score, mix]: readonly Product[],
): Variable {
  const scale = q.shape[q.shape.length - 1] ** -0.5;
  return scoped(q.device, () => {
    const scores = operation([score(q, k)], ({ lazy: products, device, shape }) => {
      const [queries, keys] = shape.slice(-2);
      if (causal && queries > keys) throw badInput('causal attention needs a key for each query');
      const mask = () => {
        const last = lazy(arange(device, queries).reshape([queries, 1])).add(keys - queries);
        return compute(last.less(arange(device, keys)).mul(hidden));
      };
      return {
        value: causal ? products.mulAdd(scale, mask()) : products.mul(scale),
        backward: (dy) => [lazy(dy).mul(scale)],
      };
    });
    return mix(softmax(scores), v, { transposeB: true });
  });
}

export interface SelfAttentionOptions {
  /** Default 1. */
  heads?: number;
  /** Default false. */
  causal?: boolean;
}

/** Multi-head attention of `[batch, tokens, width]` to itself. */
export class SelfAttention extends Module {
  readonly query: Linear;
  readonly key: Linear;
  readonly value: Linear;
  readonly output: Linear;
  /** Queries times keys, and weights times values. */
  readonly scores: HeadProduct;
  readonly mixing: HeadProduct;
  readonly #heads: number;
  readonly #causal: boolean;

  constructor(init: Initializer, width: number, options: SelfAttentionOptions = {}) {
    super();
    checkLayer('SelfAttention', [arguments.length, 3], init, options, ['heads', 'causal']);
    const { heads = 1, causal = false } = options;
    checkSizes({ width });
    checkFlags({ causal });
    checkInteger('heads', heads, 1, width);
    if (width % heads !== 0)
      throw badInput(`a width of ${width} does not split into ${heads} heads`);
    const projection = () => new Linear(init, width, width, { bias: false });
    this.query = projection();
    this.key = projection();
    this.value = projection();
    this.output = projection();
    this.scores = new HeadProduct(init, heads, width / heads);
    this.mixing = new HeadProduct(init, heads);
    this.#heads = heads;
    this.#causal = causal;
  }

  forward(given: Input, ...surplus: unknown[]): Variable {
    checkOneInput(
      'forward',
      [given, ...surplus],
      'SelfAttention has no mask, and no keys but its input',
    );
    const x = variableOf(given);
    if (x.shape.length !== 3) {
      throw badInput(`attention takes [batch, tokens, width], not [${x.shape.join(', ')}]`);
    }
    const [batch, tokens, width] = x.shape;
    const swap = (y: Variable) => permute(y, [0, 2, 1, 3]);
    return scoped(x.device, () => {
      // Computed here, work that was put off is shared by the three projections.
      const input = reshape(x, x.shape);
      const [q, k, v] = [this.query, this.key, this.value].map((layer) =>
        swap(reshape(layer.forward(input), [batch, tokens, this.#heads, width / this.#heads])),
      );
      const products = [this.scores, this.mixing].map((layer) => layer.forward.bind(layer));
      const mixed = attend(q, k, v, this.#causal, products);
      return this.output.forward(reshape(swap(mixed), x.shape));
    });
  }
}
