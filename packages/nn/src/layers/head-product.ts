// One of the two products of attention, which a recipe with a batched form can take over.
import type { Device } from '@lowbit/core';
import { QuantizedBatchProduct, type Recipe } from '@lowbit/fqt';
import { mm, permute } from '../functions.ts';
import type { Initializer } from '../module.ts';
import { isRecorded, operation } from '../tape.ts';
import type { Input, Variable } from '../variable.ts';
import { productPass } from './product-pass.ts';
import { Quantizable } from './quantizable.ts';

/** The number of tokens is not known when a recipe's state is made, so it is sized for many. */
const manyTokens = 1024;

export class HeadProduct extends Quantizable<QuantizedBatchProduct> {
  readonly #device: Device;
  readonly #seed: number;
  readonly #shape: readonly number[];

  /** `depth` is the length of the summed axis, unless that is the tokens. */
  constructor(init: Initializer, heads: number, depth = manyTokens) {
    super();
    this.#device = init.device;
    this.#seed = init.seed;
    this.#shape = [heads, 1, depth];
  }

  useRecipe(recipe: Recipe | undefined, stream = 0): void {
    const next =
      recipe && new QuantizedBatchProduct(recipe, { seed: this.#seed, stream, perHead: true });
    if (next) this.#device.scope(() => next.build(this.#device.zeros(this.#shape)));
    this.replaceQuantized(next);
  }

  /**
   * `a [batch, heads, m, k]` by `b [batch, heads, n, k]`, or `[batch, heads, k, n]` with `transposeB`.
   * By default `a` is multiplied with itself.
   */
  forward(a: Input, b: Input = a, { transposeB = false } = {}): Variable {
    const layer = this.quantized;
    if (!layer) return mm(a, b, { transposeB: !transposeB });
    return operation([a, transposeB ? permute(b, [0, 1, 3, 2]) : b], (x, w) =>
      productPass(layer, [x.value, w.value], isRecorded(x, w)),
    );
  }
}
